"""Jitted scans in plain JAX, in float32: a bootstrap filter of volatility, and Kalman filters.

The second argument names one. Each makes the means and covariances that torchflow's does, but
answers with the log-likelihood alone, so that no large array has to leave the device.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from .protocol import load, serve

jax.config.update("jax_default_matmul_precision", "highest")
p = {name: jnp.asarray(value, jnp.float32) for name, value in load().items()}


def bootstrap(y: Any, count: int, seed: int) -> Any:
    """Resample systematically at every step."""

    def step(x: Any, given: Any) -> Any:
        reading, (moving, picking) = given[0], jax.random.split(given[1])
        log_weights = -0.5 * (x + reading**2 * jnp.exp(-x) + jnp.log(2 * jnp.pi))
        total = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - total)
        mean = weights @ x
        ends = jnp.ceil(count * jnp.cumsum(weights) - jax.random.uniform(picking)).astype(int)
        ancestors = jnp.zeros(count, int).at[ends].add(1, mode="drop").cumsum()
        moved = p["A"] * x[ancestors] + jnp.sqrt(p["Q"]) * jax.random.normal(moving, (count,))
        return moved, (total - jnp.log(count), mean, weights @ (x - mean) ** 2)

    keys = jax.random.split(jax.random.key(seed), len(y) + 1)
    terms, *moments = jax.lax.scan(step, jax.random.normal(keys[0], (count,)), (y, keys[1:]))[1]
    return terms.sum(), moments


def kalman(y: Any, *_: int) -> Any:
    """Each sequence has its own variance ``q`` in its dynamics, and so its own covariances."""
    A, H, R = p["A"], p["H"], p["R"]

    def filtered(y: Any, q: Any) -> Any:
        def step(prior: Any, reading: Any) -> Any:
            mean, covariance = prior
            root = jnp.linalg.cholesky(H @ covariance @ H.T + R)
            right = jnp.column_stack([reading - H @ mean, H @ covariance])
            whitened = jax.scipy.linalg.solve_triangular(root, right, lower=True)
            surprise, gain = whitened[:, 0], whitened[:, 1:]
            mean, covariance = mean + surprise @ gain, covariance - gain.T @ gain
            term = -(surprise**2 + jnp.log(2 * jnp.pi * root.diagonal() ** 2)).sum() / 2
            after = A @ mean, A @ covariance @ A.T + q * jnp.eye(len(A))
            return after, (term, mean, covariance)

        return jax.lax.scan(step, (jnp.zeros(len(A)), jnp.eye(len(A))), y)[1]

    terms, *moments = jax.vmap(filtered, (1, 0))(y, p["q"])
    return terms.sum(1).mean(), moments


method = jax.jit(globals()[sys.argv[2]], static_argnums=1)
serve(lambda count, seed: jax.block_until_ready(method(p["y"], count, seed))[0])
