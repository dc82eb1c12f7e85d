"""smcx's bootstrap filter, as one jitted scan that keeps only the means."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import smcx

from .protocol import load, log_likelihood, serve

jax.config.update("jax_enable_x64", True)
p = {name: jnp.asarray(value) for name, value in load().items()}
threshold = float(load()["threshold"])
first_root, root = jnp.linalg.cholesky(p["P"]), jnp.linalg.cholesky(p["Q"])


def _normal(key: Any, shape: tuple[int, ...]) -> Any:
    return jax.random.normal(key, shape, jnp.float32)  # the faster draw, which torchflow uses too


def _begin(key: Any, count: int) -> Any:
    return p["m"] + _normal(key, (count, len(root))) @ first_root.T


def _move(key: Any, x: Any) -> Any:
    return p["A"] @ x + root @ _normal(key, x.shape)


def _weigh(y: Any, x: Any) -> Any:
    return log_likelihood(jnp, p, x, y)


def _mean(checkpoint: Any) -> Any:
    return jnp.exp(checkpoint.state.log_weights) @ checkpoint.state.particles


@partial(jax.jit, static_argnums=2)
def _filter(key: Any, y: Any, count: int) -> Any:
    def step(checkpoint: Any, row: Any) -> Any:
        checkpoint, _ = smcx.bootstrap_step(
            row[0], checkpoint, _move, _weigh, row[1], resampling_threshold=threshold
        )
        return checkpoint, _mean(checkpoint)

    keys = jax.random.split(key, len(y))
    first, _ = smcx.bootstrap_init(keys[0], _begin, _weigh, y[0], count)
    last, means = jax.lax.scan(step, first, (keys[1:], y[1:]))
    if "evidence" in p:
        return last.state.log_marginal_likelihood
    return jnp.vstack([_mean(first), means])


serve(lambda count, index: _filter(jax.random.key(index), p["y"][:, index], count))
