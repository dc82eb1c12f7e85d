"""The bootstrap filter of ``particles``, as a Feynman-Kac model, which is its fastest form."""

from typing import Any

import numpy as np
import particles
from scipy.special import ndtri

from .protocol import load, log_likelihood, serve

p = load()
first_root, root = np.linalg.cholesky(p["P"]), np.linalg.cholesky(p["Q"])


class Bootstrap(particles.FeynmanKac):
    du = len(root)  # this and the Gammas are for quasi-Monte Carlo

    def __init__(self, index: int) -> None:
        super().__init__(len(p["y"]))
        self.y, self.rng = p["y"][:, index], np.random.default_rng(index)

    def M0(self, count: int) -> Any:
        return p["m"] + self.rng.standard_normal((count, len(root))) @ first_root.T

    def M(self, t: int, before: Any) -> Any:
        return before @ p["A"].T + self.rng.standard_normal(before.shape) @ root.T

    def Gamma0(self, uniforms: Any) -> Any:
        return p["m"] + ndtri(uniforms).reshape(len(uniforms), -1) @ first_root.T

    def Gamma(self, t: int, before: Any, uniforms: Any) -> Any:
        return before @ p["A"].T + ndtri(uniforms).reshape(before.shape) @ root.T

    def logG(self, t: int, before: Any, x: Any) -> Any:
        return log_likelihood(np, p, x, self.y[t])


def run(count: int, index: int) -> Any:
    np.random.seed(index)
    options = {"qmc": "quasi" in p, "ESSrmin": float(p["threshold"]), "collect": "off"}
    smc = particles.SMC(fk=Bootstrap(index), N=count, **options)
    if "evidence" in p:
        smc.run()
        return smc.logLt
    return [smc.W @ smc.X for _ in smc]


serve(run)
