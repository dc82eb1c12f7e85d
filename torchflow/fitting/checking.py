"""Checking a maximum of an approximate likelihood against unbiased estimates."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..smc.particle_filter import ParticleFilter
from .likelihood import Likelihood
from .objective import Objective
from .verdict import Verdict

_RUNS, _PARTICLES, _FEWEST, _MOST_WORK = 8, 1000, 100, 1_000_000  # work is particles times steps
_NOISIEST = 2.0  # an estimate's deviation, above which it says little
_LEVEL, _TILT = 1.0, 0.5  # harmless errors: of the maximum in nats, and of its place in deviations
_MOST_AXES = 8


class Check(NamedTuple):
    """Whether the likelihoods differ, and what the user should be told."""

    differs: bool
    words: str


def checked(
    approximate: Likelihood, objective: Objective, point: Tensor, verdict: Verdict
) -> Check:
    """Compare the two likelihoods at a point, and two standard errors to each side of it."""
    count = min(_PARTICLES, max(_FEWEST, _MOST_WORK // approximate.steps))
    source: Any = approximate.estimator
    unchecked = "This filter's likelihood is approximate, and could not be checked, since {}."
    try:
        pf = ParticleFilter(approximate.filter.model, None, count, regularise=False)
        data = source.y, source.inputs, approximate.coordinates, source.random
        unbiased = Likelihood(pf, *data, searched=False)
        values = unbiased(point.expand(_RUNS, -1), False)[0]
    except (ValueError, MemoryError) as error:
        return Check(False, unchecked.format(f"no particle filter runs: {error}"))
    if not (noise := float(values.std())) <= _NOISIEST:
        return Check(
            False, unchecked.format(f"{count} particles leave a noise of {noise:.2g} nats")
        )
    noise = math.hypot(noise, objective.noise)
    gap = float(objective.averaged(point, _RUNS) - values.logsumexp(0)) + math.log(_RUNS)
    variances, axes = torch.linalg.eigh(verdict.covariance)
    steps = (2 * variances.clamp_min(0).sqrt() * axes).mT[-_MOST_AXES:]
    sides = torch.cat([point + steps, point - steps])
    above, below = (unbiased(sides, False)[0] - objective(sides)).chunk(2)
    tilt = float(((above - below) / 4).nan_to_num(0, 0, 0).abs().max())
    differs = abs(gap) > _LEVEL + 3 * noise / math.sqrt(_RUNS) or tilt > _TILT + 1.25 * noise
    return Check(differs, "")
