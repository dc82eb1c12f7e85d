"""A generator of ordinary models whose exact filter is known.

Truth comes from Kalman filters, lattices, and mixtures and products of those. Every number that a
model's functions read is a tensor, so that models of one form share their compiled code.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as D

from torchflow import StateSpaceModel

from ..common import seeded
from .kalman import Exact, Linear
from .lattice import Lattice

tensor = partial(torch.tensor, dtype=torch.float64)
KINKED = {"absolute": torch.abs, "relu": torch.relu, "clipped": lambda x: x.clamp(-1, 1)}
FOLDED = {"square": torch.square, "sine": torch.sin, "cubic": lambda x: x**3 / 3 - x}
SMOOTH = {"tanh": torch.tanh, "softplus": torch.nn.functional.softplus, "arctangent": torch.atan}


class System(NamedTuple):
    """The arguments of a ``StateSpaceModel``, and its exact filter of ``y`` and the inputs."""

    parts: dict[str, Any]
    exact: Callable[[Tensor, Tensor], Exact]


class Dice(random.Random):
    """A seeded source of settings."""

    def scale(self, low: float, high: float) -> Tensor:
        """Return a number whose logarithm is uniform."""
        return tensor(math.exp(self.uniform(math.log(low), math.log(high))))

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal numbers."""
        return tensor([self.gauss() for _ in range(math.prod(shape))]).view(shape)


def _observed_by(law: Any, prior: Any, spacing: float) -> System:
    """Return the model of a ``Lattice``, whose first four fields are the ``prior``."""
    mean, spread, move, noise = prior
    parts = {
        "initial_mean": mean,
        "initial_cov": spread.square(),
        "transition": move,
        "transition_cov": noise.square(),
        "observation": law,
    }
    return System(parts, Lattice(mean, spread, move, noise, law, spacing).filter)


def _read_by(h: Any, deviations: Tensor, prior: Any, spacing: float) -> System:
    """Return the model in which ``h(x, u)`` is read with Gaussian noise."""
    parts, exact = _observed_by(lambda x, u: D.Normal(h(x, u), deviations), prior, spacing)
    return System(parts | {"observation": h, "observation_cov": deviations.square()}, exact)


def _matrices(dice: Dice, size: int) -> Linear:
    """Return trends, constants, slow drifts or a stable system, with a start that may be vague."""
    unit, form = torch.eye(size, dtype=torch.float64), dice.choice(["stable", "trend", "still"])
    noise = torch.stack([dice.scale(1e-3, 1) for _ in range(size)]).square()
    A = dice.uniform(0.7, 0.99) * torch.linalg.qr(dice.normal(size, size)).Q
    H = dice.normal(max(1, size // 2), size)
    if form == "trend" and size % 2 == 0:
        A, H = unit + torch.diag((torch.arange(size - 1) % 2 == 0).double(), 1), unit[::2]
    elif form == "still":
        A, noise = unit, noise * tensor([dice.choice([0, 1e-4, 1]) for _ in range(size)])
    start, reading = dice.scale(1, 1e3).square(), dice.scale(0.01, 1).square()
    R = reading * unit[: len(H), : len(H)]
    return Linear(dice.normal(size), start * unit, A, noise.diag(), H, R)


def _system(linear: Linear) -> System:
    parts = {
        "initial_mean": linear.m,
        "initial_cov": linear.P,
        "transition": lambda x: linear.A @ x,
        "transition_cov": linear.Q,
        "observation": lambda x, u: linear.H @ x,
        "observation_cov": linear.R,
    }
    return System(parts, lambda y, inputs: linear.filter(y))


def linear(dice: Dice) -> System:
    """A linear model of up to 12 states."""
    return _system(_matrices(dice, dice.choice([1, 2, 4, 6, 12])))


def _scalar(dice: Dice, sensors: dict[str, Any]) -> System:
    h, keep = sensors[dice.choice([*sensors])], tensor([dice.uniform(0.7, 0.98)])
    noise, reading = dice.scale(0.15, 0.7)[None], dice.scale(0.03, 0.5)[None]
    prior = dice.normal(1) / 2, dice.scale(0.5, 3)[None], lambda x: keep * x, noise
    steepest = 16 if h in (FOLDED["square"], FOLDED["cubic"]) else 2
    return _read_by(lambda x, u: h(x), reading, prior, min(0.02, float(reading) / steepest))


def precise(dice: Dice) -> System:
    """One state, under a smooth sensor."""
    return _scalar(dice, SMOOTH)


def kinked(dice: Dice) -> System:
    """One state, under a sensor with a kink or a dead zone."""
    return _scalar(dice, KINKED)


def peaks(dice: Dice) -> System:
    """One state, under a sensor that folds, so that the posterior has several peaks."""
    return _scalar(dice, FOLDED)


def counts(dice: Dice) -> System:
    """One state that sets a rate, a chance or a volatility, or is read with heavy tails."""
    level, keep = dice.scale(0.3, 50), tensor([dice.uniform(0.7, 0.98)])
    laws: list[Any] = [
        lambda x, u: D.Poisson(level * x.exp()),
        lambda x, u: D.Binomial(level.ceil(), logits=x),
        lambda x, u: D.Normal(0 * level, (x / 2).exp()),
        lambda x, u: D.StudentT(4, x, level.rsqrt() / 3),
    ]
    noise = dice.scale(0.1, 0.4)[None]
    prior = tensor([0.0]), dice.scale(0.5, 1.5)[None], lambda x: keep * x, noise
    return _observed_by(dice.choice(laws), prior, 0.008)


def ranges(dice: Dice) -> System:
    """A walk in the plane with a vague start, and its ranges to two or three beacons."""
    beacons, keep = 6 * dice.normal(dice.choice([2, 3]), 2), tensor(dice.uniform(0.95, 1))
    reading, noise = dice.scale(0.05, 0.5), dice.scale(0.1, 0.5)
    prior = tensor([0.0, 0]), dice.scale(1, 6).repeat(2), lambda x: keep * x, noise.repeat(2)

    def h(x: Tensor, u: Tensor) -> Tensor:
        return (x[..., None, :] - beacons).norm(dim=-1)

    spacing = float(min(reading, noise)) / 1.7
    return _read_by(h, reading.repeat(len(beacons)), prior, spacing)


def _still(dice: Dice, drift: Tensor) -> System:
    """A beacon ranged from a moving sensor, or the coefficients of a regression."""
    form, scale = dice.choice(["beacon", "logistic", "Poisson", "saturating"]), dice.scale(1, 2)
    zeros, noise = tensor([0.0, 0]), drift.repeat(2)

    def prior(spread: Tensor) -> tuple[Any, ...]:
        return zeros, spread.repeat(2), lambda x: x, noise

    def weighed(x: Tensor, u: Tensor) -> Tensor:
        return (x * u[2:]).sum(-1, keepdim=True)

    def distance(x: Tensor, u: Tensor) -> Tensor:
        return (x - u[:2]).norm(dim=-1, keepdim=True)

    reading = dice.scale(0.15, 0.5)[None]
    if form == "beacon":
        return _read_by(distance, reading, prior(2 * scale), 0.02)
    if form == "saturating":
        return _read_by(lambda x, u: weighed(x, u).tanh(), reading, prior(scale / 2), 0.015)
    if form == "logistic":
        return _observed_by(lambda x, u: D.Bernoulli(logits=weighed(x, u)), prior(scale), 0.02)
    return _observed_by(lambda x, u: D.Poisson(weighed(x, u).exp()), prior(scale / 3), 0.01)


def constants(dice: Dice) -> System:
    """Two constants under a nonlinear sensor."""
    return _still(dice, tensor(0.0))


def drift(dice: Dice) -> System:
    """The same, but they drift slowly."""
    return _still(dice, dice.scale(0.015, 0.04))


def _mixed(log_chances: Tensor, parts: list[Linear], y: Tensor, values: Tensor) -> Exact:
    """Return the filter of a mixture of scalar linear models, with ``values`` as more states."""
    m, P, A, Q, H, R = (torch.stack([vars(p)[k] for p in parts]).flatten() for k in "mPAQHR")
    moments = []
    for t, row in enumerate(y):
        m, P = (A * m, A * A * P + Q) if t else (m, P)
        if not row.isnan().all():
            spread = H * H * P + R
            log_chances = log_chances + D.Normal(H * m, spread.sqrt()).log_prob(row)
            m, P = m + P * H / spread * (row - H * m), P * R / spread
        weights, points = log_chances.softmax(0), torch.cat([m[:, None], values], 1)
        covariance = torch.atleast_2d(points.mT.cov(correction=0, aweights=weights))
        covariance[0, 0] += weights @ P
        moments.append((weights @ points, covariance))
    means, covariances = map(torch.stack, zip(*moments, strict=True))
    return Exact(means, covariances, log_chances.logsumexp(0))


def parameter(dice: Dice) -> System:
    """An autoregression whose coefficient, gain or noise is unknown, and rides in the state."""
    keep, noise = tensor(dice.uniform(0.7, 0.95)), dice.scale(0.3, 1).square()
    reading, spread = dice.scale(0.1, 0.5).square(), dice.scale(0.3, 0.7)
    plain = {"A": lambda p: keep, "Q": lambda p: noise, "H": lambda p: 1, "R": lambda p: reading}
    changed = {
        "A": lambda p: (1 + p).tanh(),
        "Q": lambda p: noise * p.exp(),
        "H": lambda p: p.exp(),
    }
    name = dice.choice([*changed])
    at: dict[str, Any] = plain | {name: changed[name]}
    parts = {
        "initial_mean": tensor([0.0, 0]),
        "initial_cov": torch.stack([tensor(1.0), spread.square()]),
        "transition": lambda x: torch.stack([at["A"](x[1]) * x[0], x[1]]),
        "transition_cov": torch.stack([noise, 0 * noise]),
        "observation": lambda x, u: at["H"](x[1]) * x[:1],
        "observation_cov": reading,
    }
    if name == "Q":
        parts["transition_cov"] = lambda x, u: torch.stack([at["Q"](x[1]), 0 * noise])
    values = spread * torch.linspace(-6, 6, 401, dtype=torch.float64)
    each = [Linear.scalar(**{k: f(p) for k, f in at.items()}) for p in values]
    prior = D.Normal(0, spread).log_prob(values).log_softmax(0)
    return System(parts, lambda y, inputs: _mixed(prior, each, y, values[:, None]))


def starts(dice: Dice) -> System:
    """A scalar linear model that starts in one of three places."""
    system = _matrices(dice, 1)
    centres, spread = 5 * dice.normal(3), dice.scale(0.3, 2)
    each = [replace(system, m=m[None], P=spread.square().view(1, 1)) for m in centres]
    chances = dice.normal(3).log_softmax(0)
    start = D.MixtureSameFamily(D.Categorical(logits=chances), D.Normal(centres, spread))
    parts = _system(system).parts | {"initial": start, "initial_mean": None, "initial_cov": None}
    return System(parts, lambda y, inputs: _mixed(chances, each, y, y.new_zeros(3, 0)))


def joined(dice: Dice) -> System:
    """A nonlinear state beside a linear model, as one model of up to 12 states."""
    one = dice.choice([precise, kinked, peaks])(dice)
    rest = _matrices(dice, dice.choice([2, 4, 11]))
    a, b = one.parts, _system(rest).parts
    parts = {
        "initial_mean": torch.cat([a["initial_mean"], rest.m]),
        "transition": lambda x: torch.cat([a["transition"](x[:1]), rest.A @ x[1:]]),
        "observation": lambda x, u: torch.cat([a["observation"](x[:1], u), rest.H @ x[1:]]),
    }
    for name in "initial_cov", "transition_cov", "observation_cov":
        parts[name] = torch.block_diag(a[name].diag(), b[name])

    def exact(y: Tensor, inputs: Tensor) -> Exact:
        p, q = one.exact(y[:, :1], inputs), rest.filter(y[:, 1:])
        covariances = torch.stack([*map(torch.block_diag, p.covariance, q.covariance)])
        total = p.log_likelihood + q.log_likelihood
        return Exact(torch.cat([p.mean, q.mean], 1), covariances, total)

    return System(parts, exact)


KINDS = linear, precise, kinked, peaks, counts, ranges, constants, drift, parameter, starts, joined


class Miss(NamedTuple):
    """How far a result is from the exact one.

    Attributes:
        mean: The error of the mean in exact deviations, a root mean square over steps and states.
        deviation: The factor between the deviations, as a root mean square of its logarithm.
        nats: The error of the log-likelihood.
    """

    mean: float
    deviation: float
    nats: float

    @property
    def right(self) -> bool:
        """Whether the result is right for most purposes."""
        return self.mean <= 0.3 and self.deviation <= 1.25 and abs(self.nats) <= 1.5


def miss(found: Any, exact: Exact) -> Miss:
    """Compare the result of one sequence with the exact one."""
    ours, theirs = (each.covariance.diagonal(0, 1, 2).sqrt() for each in (found, exact))
    errors = (found.mean - exact.mean) / theirs, (ours / theirs).log()
    mean, deviation = (error.square().mean().sqrt() for error in errors)
    nats = found.log_likelihood - exact.log_likelihood
    return Miss(float(mean), float(deviation.exp()), float(nats))


@dataclass
class Case:
    """A model with its data. ``exact()`` filters them."""

    kind: str
    model: StateSpaceModel
    y: Tensor
    inputs: Tensor
    exact: Callable[[], Exact]


def case(seed: int, steps: int = 100) -> Case:
    """Return a case. Seeds take the kinds in turn, and a third of the cases have gaps.

    The inputs are the place of a sensor that drives round a loop, and two regressors.
    """
    dice, kind = Dice(seed), KINDS[seed % len(KINDS)]
    system = kind(dice)
    model = StateSpaceModel(**system.parts)
    turn = dice.uniform(0, 7) + dice.scale(0.05, 0.3) * torch.arange(steps)
    inputs = torch.cat([5 * torch.stack([turn.cos(), turn.sin()], 1), dice.normal(steps, 2)], 1)
    y = model.simulate(steps, inputs=inputs, generator=seeded(seed))[1]
    if dice.random() < 1 / 3:
        begin = dice.randrange(steps)
        y[[dice.random() < 0.1 or begin <= t < begin + 8 for t in range(steps)]] = math.nan
    return Case(kind.__name__, model, y, inputs, partial(system.exact, y, inputs))
