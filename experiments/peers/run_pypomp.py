"""pypomp's bootstrap filter, on its own model of cholera in Dhaka."""

import jax
import pypomp

from .protocol import serve

model = pypomp.models.dhaka()


def run(count: int, seed: int) -> float:
    """Return the log-likelihood of one pass."""
    model.pfilter(J=count, key=jax.random.key(seed))
    return float(model.results_history[-1].logLiks.values.sum())


serve(run)
