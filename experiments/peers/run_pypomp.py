"""pypomp's bootstrap filter, on its own model of cholera in Dhaka.

An argument may give the number of filters that run at once.
"""

import sys

import jax
import pypomp

from .protocol import serve

model = pypomp.models.dhaka()
filters = int(sys.argv[1]) if sys.argv[1:] else 1


def run(count: int, seed: int) -> float:
    """Return the mean log-likelihood of one pass."""
    model.pfilter(J=count, key=jax.random.key(seed), reps=filters)
    return float(model.results_history[-1].logLiks.values.mean())


serve(run)
