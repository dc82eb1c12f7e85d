"""The bootstrap filter of ``particles``, as a Feynman-Kac model, which is its fastest form."""

from typing import Any

import numpy as np
import particles

from .protocol import load, log_likelihood, serve

p = load()
first_root, root = np.linalg.cholesky(p["P"]), np.linalg.cholesky(p["Q"])


class Bootstrap(particles.FeynmanKac):
    def __init__(self, index: int) -> None:
        super().__init__(len(p["y"]))
        self.y, self.rng = p["y"][:, index], np.random.default_rng(index)

    def M0(self, count: int) -> Any:
        return p["m"] + self.rng.standard_normal((count, len(root))) @ first_root.T

    def M(self, t: int, before: Any) -> Any:
        return before @ p["A"].T + self.rng.standard_normal(before.shape) @ root.T

    def logG(self, t: int, before: Any, x: Any) -> Any:
        return log_likelihood(np, p, x, self.y[t])


def run(count: int, index: int) -> Any:
    np.random.seed(index)
    smc = particles.SMC(fk=Bootstrap(index), N=count, ESSrmin=1.0, collect="off")
    return [smc.W @ smc.X for _ in smc]


serve(run)
