"""The bootstrap filter of ``particles``, as a Feynman-Kac model, which is its fastest form."""

from typing import Any

import numpy as np
import particles
from scipy.special import ndtri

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
        return log_likelihood(np, p, x.reshape(len(x), -1), self.y[t])


class Quasi(Bootstrap):
    """Quasi-Monte Carlo, for one state. The library wants that without an axis of its own."""

    du = 1

    def Gamma0(self, uniforms: Any) -> Any:
        return p["m"].item() + first_root.item() * ndtri(uniforms).ravel()

    def Gamma(self, t: int, before: Any, uniforms: Any) -> Any:
        return p["A"].item() * before + root.item() * ndtri(uniforms).ravel()


def run(count: int, index: int) -> Any:
    np.random.seed(index)
    options = {"qmc": "quasi" in p, "ESSrmin": float(p["threshold"]), "collect": "off"}
    smc = particles.SMC(fk=(Quasi if "quasi" in p else Bootstrap)(index), N=count, **options)
    if "evidence" in p:
        smc.run()
        return smc.logLt
    return [smc.W @ smc.X for _ in smc]


serve(run)
