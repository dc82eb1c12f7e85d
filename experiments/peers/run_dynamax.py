"""Gaussian filters as jitted scans: dynamax's, and iterated posterior linearisation.

The second argument names one. A request's number of particles is that of its iterations.
"""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from dynamax import nonlinear_gaussian_ssm as gaussian

from .protocol import load, observe, serve

jax.config.update("jax_enable_x64", True)
p = {name: jnp.asarray(value) for name, value in load().items()}
noise = jnp.diag(p["R"])


def _near(x: Any, y: Any) -> Any:
    """Return h(x), with its bearing on the same turn as y's."""
    predicted = observe(jnp, p, x)
    return predicted + p["periods"] * jnp.round((y - predicted) / (2 * jnp.pi))


model = gaussian.ParamsNLGSSM(p["m"], p["P"], lambda x, _: p["A"] @ x, p["Q"], _near, noise)


def _extended(y: Any, _: int) -> Any:
    return gaussian.extended_kalman_filter(model, y, inputs=y).filtered_means


def _unscented(points: Any, y: Any, _: int) -> Any:
    return gaussian.unscented_kalman_filter(model, y, points, inputs=y).filtered_means


def _posterior(y: Any, iterations: int) -> Any:
    """García-Fernández et al. (2015): regress h on the latest posterior, by cubature."""
    size = len(p["m"])

    def step(prior: Any, reading: Any) -> Any:
        def refine(_: int, belief: Any) -> Any:
            (mean, covariance), (start, spread) = belief, prior
            root = jnp.linalg.cholesky(covariance)
            offsets = size**0.5 * jnp.vstack([root.T, -root.T])
            values = _near(mean + offsets, reading)
            centred = values - values.mean(0)
            slope = jax.scipy.linalg.cho_solve((root, True), offsets.T @ centred / (2 * size)).T
            misfit = centred - offsets @ slope.T
            widened = noise + misfit.T @ misfit / (2 * size)
            gain = jnp.linalg.solve(slope @ spread @ slope.T + widened, slope @ spread).T
            surprise = reading - values.mean(0) - slope @ (start - mean)
            left = jnp.eye(size) - gain @ slope
            return start + gain @ surprise, left @ spread @ left.T + gain @ widened @ gain.T

        mean, covariance = jax.lax.fori_loop(0, iterations, refine, prior)
        return (p["A"] @ mean, p["A"] @ covariance @ p["A"].T + p["Q"]), mean

    return jax.lax.scan(step, (p["m"], p["P"]), y)[1]


METHODS = {
    "extended": _extended,
    "unscented": partial(_unscented, gaussian.UKFHyperParams()),
    "cubature": partial(_unscented, gaussian.UKFHyperParams(1.0, 0, 0)),
    "posterior": _posterior,
}
method, data = jax.jit(METHODS[sys.argv[2]], static_argnums=1), list(p["y"].swapaxes(0, 1))
serve(lambda count, index: method(data[index], count))
