"""Seeded linear models that are hard for particles, each with data and its exact likelihood."""

import math
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchflow

from ..common import seeded, textbook
from .kalman import Exact, Linear

Spread = Callable[[float, float], float]  # draws a number between two, evenly in its logarithm


def _system(P: Any, A: Any, Q: Any, H: Any, r: float) -> Linear:
    start, moves, noise, sensor = (torch.tensor(v, dtype=torch.float64) for v in (P, A, Q, H))
    noise = noise.diag() if noise.ndim == 1 else noise
    R = r**2 * torch.eye(len(sensor), dtype=torch.float64)
    return Linear(torch.zeros_like(start), start.diag(), moves, noise, sensor, R)


def _velocity(start: float, q: float, r: float) -> Linear:
    return _system([start] * 2, [[1, 1], [0, 1]], [[q / 3, q / 2], [q / 2, q]], [[1, 0]], r)


def lag(spread: Spread) -> Linear:
    """A reading of the state one step before."""
    return _system([1, 1], [[spread(0.5, 1), 0], [1, 0]], [1, 0], [[0, 1]], spread(0.003, 3))


def outage(spread: Spread) -> Linear:
    """Nearly constant velocity. Its data get a gap."""
    return _velocity(0.01, 0.01, spread(0.03, 3))


def vague_start(spread: Spread) -> Linear:
    """Nearly constant velocity, from a start of any width."""
    return _velocity(spread(0.1, 1e6), spread(0.01, 1), 1)


def constant(spread: Spread) -> Linear:
    """A state that is driven by an unknown constant."""
    parts = [[0.8, 1], [0, 1]], [spread(0.03, 1), 0], [[1, 0]]
    return _system([1, spread(0.01, 100)], *parts, spread(0.1, 1))


def sharp_sensor(spread: Spread) -> Linear:
    """Up to four states, of which some are read with any precision."""
    size = int(spread(1, 5))
    moves = 0.7 * torch.eye(size) + 0.25 * torch.eye(size).roll(1, 0)
    sensor = torch.eye(size)[: int(spread(1, size + 1))]
    return _system([1] * size, moves.tolist(), [1] * size, sensor.tolist(), spread(0.001, 3))


KINDS = lag, outage, vague_start, constant, sharp_sensor


class Case(NamedTuple):
    """A filter, data of shape ``(T, 1, m)``, and the exact answers for them."""

    kind: str
    filter: torchflow.ParticleFilter
    y: Tensor
    exact: Exact


def cases(seed: int, count: int) -> Iterator[Case]:
    """Yield the kinds in turn, each with a filter whose settings are drawn too."""
    choices, generator = random.Random(seed), seeded(seed)

    def spread(low: float, high: float) -> float:
        return math.exp(choices.uniform(math.log(low), math.log(high)))

    for number in range(count):
        system = (kind := KINDS[number % len(KINDS)])(spread)
        y = system.model().simulate(int(spread(20, 100)), generator=generator)[1]
        if kind is outage:
            y[5 : 5 + int(spread(1, len(y) - 10))] = math.nan
        way = choices.choice(["default", "default", "bootstrap", "density"])

        def density(y: Tensor, x: Tensor, s: Linear = system) -> Tensor:
            return torch.distributions.Normal(s.H @ x, s.R.diagonal().sqrt()).log_prob(y)

        scored = {"observation": None, "observation_cov": None, "observation_log_prob": density}
        pf = textbook(
            system.model(**scored) if way == "density" else system.model(),
            torchflow.BootstrapProposal() if way == "bootstrap" else None,
            choices.choice([30, 100, 100, 300, 1000]),
            lookahead=choices.random() < 1 / 3,
            ess_threshold=choices.choice([0.5, 1.0]),
        )
        yield Case(kind.__name__, pf, y[:, None], system.filter(y))
