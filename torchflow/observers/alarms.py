"""The diagnostics that say when not to trust a run, and their warnings.

``docs/accuracy.md`` explains them.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Key
from ..numerics.collectives import count_of, take
from ..numerics.errors import AccuracyWarning
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, as_list, has_values
from ..numerics.weights import invert_cdf
from ..spaces.tangents import known_axes
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import PARTS, Cloud
from ..statespace.inputs import Inputs
from ..statespace.linearity import draws_nothing, is_read_late, linear_states, noiseless_states
from ..update.marginal import picked
from .base import Observer
from .predictive_distance import distances

DISTANCE = ("distance",)  # the key of an observation's squared distance from its prediction
STRAIN = ("strain",)  # that of what is over 1 where a Gaussian cannot hold the posterior
_PROBES, _FEW = 16, 3  # particles that stand for a cloud, and values that are too few to start with
_RATE, _CAP, _LIMIT = 0.15, 3.0, 1.9  # so it takes seven of the worst scores to raise the alarm
_VARIANCE_LIMIT = 14.0  # of the log-likelihood
_JOINT_LIMITS = 1.5, 0.9  # a lesser variance, and the suspicion with which it raises the alarm
_MOST_COMPILED = 2500  # rough operations per step, beyond which judging is left to torch
_WEIGHTED = *PARTS, "log_weights"


def particle_cure(bound: BoundModel, remedies: list[str]) -> str:
    """Return what would give this model's particles more even weights, beside the ``remedies``."""
    linear = linear_states(bound.submodels, "auto")
    if more := set(linear) - set(bound.marginalised):
        if len(linear) == bound.size and not bound.modes:
            return "Pass marginalise='auto'"
    elif draws_nothing(bound):
        return ""
    if not bound.linearised and any(map(is_read_late, bound.submodels)):
        return (
            "The observation reads only states that get no noise in its own step, so no proposal "
            "can steer by it. Move each reading to the step that it tells of, give those states "
            "some noise, or use more particles"
        )
    cures = ["pass marginalise='auto'"] * bool(more) + remedies + ["use more particles"]
    text = " or ".join(filter(None, [", ".join(cures[:-1]), cures[-1]]))
    return text[0].upper() + text[1:]


def _lost(bound: BoundModel, cure: str) -> tuple[str, str]:
    cure = f"{cure}; and check" if cure else "Check"
    return (
        "the track is lost: observations have stayed far outside their prediction",
        f"{cure} that the model's start, noise and units allow for the data. If some readings are "
        "outliers, give them heavy tails: observation_dof, or a StudentT for each entry",
    )


def _unreliable(bound: BoundModel, cure: str) -> tuple[str, str]:
    return (
        "too few lines of particles have kept the weight, so the log-likelihood may be many nats "
        "too low, and the covariance too small",
        cure,
    )


def _strained(bound: BoundModel, cure: str) -> tuple[str, str]:
    return (
        "the sensor bends too far across the estimate for this filter to hold the posterior, so "
        "its bands and its log-likelihood may be wrong",
        cure,
    )


def _collapsed(bound: BoundModel, cure: str) -> tuple[str, str]:
    states = noiseless_states(bound)
    linear = set(states) <= set(linear_states(bound.submodels, "auto"))
    return (
        f"a state without noise, among components {states}, has collapsed onto few values, so its "
        "estimate is overconfident",
        "Pass marginalise='auto'" if linear else "Pass regularise='shrunk', or fit it with pmmh",
    )


_WORDS = {"lost": _lost, "collapsed": _collapsed, "unreliable": _unreliable}


def warn_of(alarm: str, words: tuple[str, str], columns: Columns, first_step: int) -> None:
    """Warn of the first step at which an alarm is raised, given ``(T, B)`` or ``([B])`` columns."""
    raised, unreliable = (torch.atleast_2d(columns[name]) for name in (alarm, "unreliable"))
    step, sequence = as_list(raised.nonzero()[0])
    fault, cure = words
    others = int(raised.any(0).sum()) - 1
    also = f", as in {others} other sequence(s)" * bool(others)
    marks = f"The diagnostic `{alarm}` marks the steps."
    if alarm != "unreliable" and unreliable.any():
        since = first_step + as_list(unreliable.nonzero()[0])[0]
        marks += f" From step {since} the log-likelihood is `unreliable` too."
    warnings.warn(
        f"At step {first_step + step}, sequence {sequence}{also}, {fault}. {cure}. {marks}",
        AccuracyWarning,
        stacklevel=2,
    )


def _scores(distance: Tensor, entries: Tensor) -> Tensor:
    """Return about standard normal scores for chi-square distances (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * entries)
    cube_root = ((distance / entries).log() / 3).exp()  # far less code than a power, when exported
    return (cube_root - 1 + variance) / variance.sqrt()


def _running_mean(scores: Tensor, start: Tensor, reset: Tensor | None) -> Tensor:
    """Return the exponentially weighted means of ``scores (B, T)``, which skip NaN.

    They begin again from zero wherever there is a ``reset``.
    """
    scores = scores if reset is None else torch.where(reset, math.nan, scores)
    if scores.shape[1] == 1:  # a compiled step's, which may be for a processor without float64
        start = start[:, None] if reset is None else torch.where(reset, 0, start[:, None])
        return torch.where(scores.isnan(), start, (1 - _RATE) * start + _RATE * scores)
    decay = (1 - _RATE) ** (~scores.isnan()).cumsum(1).double()
    terms = _RATE * scores.nan_to_num(0) / decay
    totals = terms @ terms.new_ones(terms.shape[1:] * 2).triu()  # CUDA's cumsum is not repeatable
    totals = start[:, None] + totals
    if reset is not None:
        latest = (torch.arange(1, reset.shape[1] + 1, device=reset.device) * reset).cummax(1).values
        totals = totals - torch.cat([0 * totals[:, :1], totals], 1).gather(1, latest)
    return decay * totals


def _are_few(values: Tensor) -> Tensor:
    """Return where the probes ``(..., K)`` have no more than two values."""
    ends = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return ((values == ends[0]) | (values == ends[1])).all(-1)


def _evenly(weights: Tensor) -> Tensor:
    """Return the indices ``(B, K)`` of particles that are equally likely by ``weights (B, N)``."""
    positions = torch.linspace(0.5, _PROBES - 0.5, _PROBES, device=weights.device) / _PROBES
    return invert_cdf(weights, positions[None])


def _varied(particles: Tensor) -> Tensor:
    """Return which components ``(B, d)`` have many values among ``particles (B, N, d)``."""
    equal = torch.ones_like(particles[..., 0])
    probes = take(particles.detach(), _evenly(equal)).mT
    repeated = (probes[..., None] == probes[..., None, :]).tril(-1).any(3)
    distinct = _PROBES - repeated.sum(2)
    return (distinct > _FEW) & ((2 * distinct > _PROBES) | (2 * distinct > count_of(equal)))


class _ForProbes(Random):
    """Its draws are a sequence's own, however many particles that has."""

    def normal(self, *shape: int, per_sequence: bool = False) -> Tensor:
        return super().normal(*shape, per_sequence=True)


class Alarms(Observer):
    """Warns when the track is ``lost``, a state ``collapsed`` or the likelihood ``unreliable``.

    Args:
        bound: The model.
        warned: The alarms that have been warned of, and are not again. It adds to the set.
        long: Whether there are steps enough to repay compiling what judges them.
        cure: Gives what a warning is to suggest.
        told: Whether steps report the ``DISTANCE`` themselves, and so have no drawn states.

    Attributes:
        tells_distance: Whether it reports that itself, where the steps do not.
    """

    diagnostics, patient = ("lost", "collapsed", "unreliable"), True
    needs_clouds = tells_distance = False

    def __init__(
        self, bound: BoundModel, warned: set[str], long: bool, cure: Callable[[], str], told: bool
    ) -> None:
        self.bound = bound
        self.warned, self.cure, self.told = warned, cure, told
        size = bound.dimension
        width = math.prod(bound.shape)
        work = len(bound.submodels) * (_PROBES + 2 * size) * (size + width**2)
        self.patient = not told  # no history keeps that distance for later
        draws = any(submodel.dynamics.drawn for submodel in bound.submodels)  # noise of its own
        self.compilable, self.long = told or (work <= _MOST_COMPILED and not draws), long
        self.noiseless = (
            noiseless_states(bound) if has_values(bound.tensors[0]) and not told else ()
        )
        self.carries = ("suspicion", "varied") if self.noiseless else ("suspicion",)

    @property
    def structure(self) -> Any:
        return type(self), self.noiseless, self.told

    def resume(self, state: Columns) -> Columns:
        fresh = {
            "suspicion": lambda: torch.zeros_like(state["ess"]),
            "varied": lambda: _varied(state["particles"]),
        }
        return {k: fresh[k]() if state.get(k) is None else state[k] for k in self.carries}

    @torch.no_grad()
    def __call__(
        self, before: Columns | None, made: Columns, y: Tensor, inputs: Inputs, step: int
    ) -> Columns:
        zeros = torch.zeros_like(made["ess"])
        found: Columns = dict.fromkeys((*self.diagnostics, "suspicion"), zeros)
        if before:
            if (distance := made.get(DISTANCE)) is None:
                distance = (
                    self._distances(before, made, y.detach(), inputs, step).view(-1, len(y)).mT
                )
                found |= {DISTANCE: distance.to(zeros)} if self.tells_distance else {}
            suspicion = self._suspicion(before, distance, y, inputs).mT
            found |= {"lost": (suspicion > _LIMIT).to(zeros), "suspicion": suspicion.to(zeros)}
        if "variances" in made:
            variance = made["variances"][..., 0]
            both = (variance > _JOINT_LIMITS[0]) & (found["suspicion"] > _JOINT_LIMITS[1])
            found["unreliable"] = (both | (variance > _VARIANCE_LIMIT)).to(zeros)
        if STRAIN in made:
            found["unreliable"] = (made[STRAIN] > 1).to(zeros)
        if self.noiseless:
            varied = before["varied"] if before else _varied(made["particles"][0])
            few = _are_few(picked(self._probes(made).particles, self.noiseless).mT).transpose(0, 1)
            found["collapsed"] = (few & picked(varied, self.noiseless)).any(2).to(zeros)
            found["varied"] = varied.expand(len(y), -1, -1)
        return found

    def review(self, means: dict[str, float], columns: Columns, first_step: int) -> None:
        for name in self.diagnostics:
            if means[name] and name not in self.warned:
                self.warned |= {name, "unreliable"}  # their warnings tell of that one too
                words = _strained if self.told and name == "unreliable" else _WORDS[name]
                warn_of(name, words(self.bound, self.cure()), columns, first_step)

    def _suspicion(self, before: Columns, distance: Tensor, y: Tensor, inputs: Inputs) -> Tensor:
        """Return the running mean ``(B, T)`` of how far observations lay from their predictions."""
        entries = known_axes(self.bound.observation_space, y == y).sum(2).mT
        scores = _scores(distance.mT, entries.to(distance)).clamp(-_CAP, _CAP).detach()
        reset = inputs[Key.RESET][..., 0].mT if Key.RESET in inputs else None
        return _running_mean(scores, before["suspicion"], reset)

    def _distances(
        self, before: Columns, made: Columns, y: Tensor, inputs: Inputs, step: int
    ) -> Tensor:
        clouds = {k: torch.cat([before[k][None], made[k][:-1]]) for k in _WEIGHTED if k in made}
        parents = self._probes(clouds).apply(lambda values: values.flatten(0, 1))
        random = _ForProbes.private(y, step)
        found = []
        for submodel in self.bound.submodels:
            with submodel.cache.aside(compiled=self.long):
                found.append(distances(submodel, parents, y, inputs, random))
        return torch.stack(found).amin(0)

    def _probes(self, clouds: Columns) -> Cloud:
        """Draw equally likely particles ``(B, T, K, ...)`` of weighted ones ``(T, B, N, ...)``."""
        flat = {k: clouds[k].detach().flatten(0, 1) for k in _WEIGHTED if k in clouds}
        (cloud, log_weights), batch = self.bound.parents(flat), clouds["log_weights"].shape[1]
        chosen = cloud.take(_evenly(log_weights.exp()))
        return chosen.apply(lambda values: values.unflatten(0, (-1, batch)).transpose(0, 1))
