"""A flow that linearises at random anchors, so that its weights are exact at any step size.

``docs/method.md`` has the argument.
"""

import math

import torch
from torch import Tensor

from ...kernels.kernel import Rows, kept
from ...numerics.errors import require_count
from ...numerics.gradients import refuse_second_derivatives
from ...numerics.linalg import Posterior, squared_norm
from ...numerics.randomness import Random
from ...numerics.tensors import choose
from ...update.batch import Sample, UpdateBatch
from ...update.whitened import Update
from ..defensive_mixture import log_chance, log_mixture, prior_share, stay_chance
from .base import Flow, Span, Transport, log_prior_ratio
from .grid import geometric_grid, survey

_DEGREES = 4  # of freedom, of the anchor's Student-t density
_FIRST_ONLY = (
    "On a log density UnbiasedFlowProposal has exact first derivatives only. "
    "Second derivatives need eager mode, and LaplaceProposal."
)


def carry(
    target: Tensor, jacobian: Tensor, u: Tensor, begin: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the affine transport of u between two times of a linear model, and its log det."""
    before, after = Posterior(jacobian, target, begin), Posterior(jacobian, target, end)
    arrival = after.mean + after.spread(before.standardise(u))
    return arrival, after.log_volume() - before.log_volume()


def _log_student_ratio(offset: Tensor, other: Tensor) -> Tensor:
    ratio = (_DEGREES + squared_norm(other)) / (_DEGREES + squared_norm(offset))
    return (_DEGREES + offset.shape[1]) / 2 * ratio.log()


def anchored_step(
    update: Update,
    u: Tensor,
    log_volume: Tensor,
    target: Tensor,
    jacobian: Tensor,
    begin: Tensor,
    middle: Tensor,
    end: Tensor,
    scale: Tensor,
    noise: Tensor,
) -> tuple[Tensor, ...]:
    """Take one step of the unbiased flow, from the linearisation at u to that at its arrival."""
    normal, chi_square = noise[:, _DEGREES:], squared_norm(noise[:, :_DEGREES])[:, None]
    offset = (normal * (_DEGREES / chi_square.clamp_min(1e-12)).sqrt()).detach()
    scale = scale[:, None]
    (anchor,) = kept(carry(target, jacobian, u, begin, middle)[0] + scale * offset)
    arrival, log_det = kept(*carry(*update.linearise(anchor), u, begin, end))
    target, jacobian = update.linearise(arrival)
    back = carry(target, jacobian, arrival, end, middle)[0]
    log_anchor_ratio = _log_student_ratio((anchor - back) * scale.reciprocal(), offset)
    return arrival, log_volume + log_det + log_anchor_ratio, target, jacobian


def _linearise(update: Update, u: Tensor) -> tuple[Tensor, Tensor]:
    return update.linearise(u)


def _survey(update: Update, most: Tensor) -> Rows:
    """Return s̄, the share of prior draws and their odds if aimed, from one linearisation."""
    information, target, jacobian = survey(update)
    volume = Posterior(jacobian.detach(), target.detach()).log_volume().nan_to_num(0)
    log_odds = most.log() - (-most).log1p() - volume
    return information, prior_share(update, volume, most.detach()), log_odds.detach()


def _depart(update: Update, u: Tensor, *rule: Tensor) -> Rows:
    linearisation = update.linearise(u)
    return stay_chance(u, *linearisation, *rule), *linearisation


def _mix(
    update: Update,
    start: Tensor,
    backward: Tensor,
    chance: Tensor,
    log_volume: Tensor,
    u: Tensor,
    *at_arrival: Tensor,
) -> tuple[Tensor, Tensor]:
    """Weight a path against the mixture of the forward flow and the prior's backward flow."""
    last, other = choose(backward, start, u), stay_chance(u, *at_arrival)
    leaving, staying = 1 - choose(backward, other, chance), choose(backward, chance, other)
    # The density of the way back over that of the way taken. A broken path has no way back.
    returning = (log_prior_ratio(start, u) + log_volume).nan_to_num(-1e20, 1e20, -1e20)
    mixture = log_mixture(torch.where(backward, returning, -returning), leaving, staying)
    chosen = log_chance(choose(backward, staying, leaving))  # its score keeps gradients unbiased
    return update.state(last), update.log_likelihood(last) - mixture + (chosen - chosen.detach())


class UnbiasedFlowProposal(Flow):
    """A flow that is properly weighted for any observation function and any number of steps.

    It needs first derivatives of h, or second derivatives of a log density.

    Args:
        steps: Steps on the geometric grid.
        scale: The anchors' spread at the start, in prior standard deviations.
        decay: The spread at λ is ``scale * (1 + λ s̄) ** -decay``.
        defensive: The greatest share of particles drawn from the prior, which bounds the weights.
        aimed: Keep mainly those prior draws that fit the observation. That raises the ESS where
            the posterior is wide, but makes gradients noisier. A log density ignores it.
    """

    reports = ("steps",)
    stochastic = any_density = True

    def __init__(
        self,
        steps: int = 16,
        *,
        scale: float = 0.6,
        decay: float = 0.4,
        defensive: float = 0.4,
        aimed: bool = False,
    ) -> None:
        super().__init__()
        if not (0 < scale < math.inf and 0 <= decay <= 1 and 0 <= defensive < 1):
            raise ValueError(
                "scale must be positive, decay in [0, 1] and defensive in [0, 1); "
                f"got {scale!r}, {decay!r} and {defensive!r}."
            )
        self.steps = require_count("steps", steps)
        self.scale, self.decay, self.defensive = scale, decay, defensive
        self.aimed = bool(aimed)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def transport(self, problem: UpdateBatch, u: Tensor, span: Span, random: Random) -> Transport:
        return self._walk(problem, u, problem.map(_linearise, u), span, random)[0]

    def _walk(
        self, problem: UpdateBatch, u: Tensor, linearisation: Rows, span: Span, random: Random
    ) -> tuple[Transport, Rows]:
        steps = math.ceil(self.steps / span.parts)
        grid = geometric_grid(span.information, 2 * steps, span.begin, span.end)
        scales = self.scale * (-self.decay * (grid[1::2] * span.information).log1p()).exp()
        times, log_volume = grid.unbind(), u.new_zeros(len(u))
        for k, scale in enumerate(scales.unbind()):
            noise = random.normal(len(u), _DEGREES + u.shape[1])
            arguments = u, log_volume, *linearisation, *times[2 * k : 2 * k + 3], scale, noise
            outputs = problem.map(anchored_step, *arguments)
            (u, log_volume), linearisation = outputs[:2], outputs[2:]
            span.record(times[2 * k + 2], u, log_volume)
        if problem.kind is not Update:
            refuse_second_derivatives(log_volume, _FIRST_ONLY)
        moved = Transport(u, log_volume, {"steps": torch.full_like(log_volume, steps)})
        return moved, linearisation

    def flow(
        self, problem: UpdateBatch, start: Tensor, random: Random, trace: bool = False
    ) -> Sample:
        if trace or not self.defensive:
            return super().flow(problem, start, random, trace)
        information, *rule = problem.map(_survey, start.new_full((1,), self.defensive))
        if not (self.aimed and problem.kind is Update):  # a log density's peak is not known
            del rule[1:]
        chance, *at_start = problem.map(_depart, start, *rule)
        backward = random.uniform(len(start)) < chance
        begin = backward.to(start.dtype)
        span = Span(information, begin, 1 - begin)
        moved, linearisation = self._walk(problem, start, tuple(at_start), span, random)
        arguments = start, backward, chance, moved.log_volume, moved.u, *linearisation, *rule
        states, log_weights = problem.map(_mix, *arguments, order=0)
        return Sample(states, log_weights, moved.diagnostics)
