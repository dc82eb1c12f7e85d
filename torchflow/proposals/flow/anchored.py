"""The flow with exact weights: anchored steps, on a grid or as many as each particle needs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.kernel import Rows
from ...numerics.gradients import refuse_second_derivatives
from ...numerics.linalg import Posterior, squared_norm, times
from ...numerics.loops import repeated
from ...numerics.randomness import Random
from ...numerics.tensors import choose
from ...update.batch import Sample, UpdateBatch
from ...update.whitened import Update
from ..defensive_mixture import log_chance, log_mixture, prior_share, stay_chance
from .anchored_step import DEGREES, counted_step, grid_step, step_noise
from .base import Flow, Span, Transport, log_prior_ratio
from .grid import geometric_grid, probes, survey, time_at

_QUEUE = 4  # draws of a step's noise, for a particle that takes its own number of steps
_REACH = 1.5  # of the probes, over the distance of a typical prior draw
_STEPS = 0.52  # for each factor e by which a line's squared misfit exceeds the squared tolerance
_FELT = 0.47  # the least squared slope, in units of the noise, whose change matters
_TURNED, _SHRUNK = 0.9, 0.26  # the cosine between two slopes, and the ratio of their sizes
_FIRST_ONLY = (
    "On a log density a flow has exact first derivatives only. "
    "Second derivatives need eager mode, and LaplaceProposal."
)


class Survey(NamedTuple):
    """What a few linearisations tell of each row's update, before its particle is drawn.

    Attributes:
        information: s̄, by how much the observation outweighs the prior.
        misfit: The squared error of the line at the prior's mean, in units of the noise.
        share: The chance of a prior draw, and ``log_odds`` those of one that fits perfectly.
    """

    information: Tensor
    misfit: Tensor
    share: Tensor
    log_odds: Tensor


def _share(posterior: Posterior, most: Tensor, torn: bool) -> Rows:
    volume, most = posterior.log_volume().nan_to_num(0), most.detach()
    return prior_share(volume, most, torn), most.log() - (-most).log1p() - volume


def _survey_warily(update: Update, most: Tensor) -> Rows:
    """Return a ``Survey`` that takes h to be as bent as it is steep, and looks for no folds."""
    information, target, jacobian = survey(update)
    posterior = Posterior(jacobian.detach(), target.detach())
    shares = _share(posterior, most, bool(update.observation.kinks))
    return information, information.detach().clone(), *shares


def _survey(update: Update, most: Tensor) -> Rows:
    """Return a ``Survey`` from the prior's mean, and a point on each side of it.

    A flow tears where a slope vanishes or turns round, and only there are prior draws needed.
    What it decides changes in jumps, and so has no gradient.
    """
    reach = _REACH * math.sqrt(update.dimension)
    points = probes(update, 0, reach, -reach)
    targets, jacobians = update.linearise(points)
    targets, jacobians = targets.detach(), jacobians.detach()
    steepness = update.steepness(points, targets, jacobians).mean(0).clamp_min(1e-3)
    information = ((4 * steepness.log2()).round() / 4).exp2()
    posterior = Posterior(jacobians[0], targets[0])
    errors = targets[1:] - targets[0] - times(jacobians[1:] - jacobians[0], points[1:])
    beyond = (squared_norm(posterior.mean) / reach**2).clamp_min(1)  # errors grow as its square
    misfit = (squared_norm(errors).amax(0) * beyond.square()).nan_to_num(1e30, 1e30)
    here, there = squared_norm(jacobians[:1]), squared_norm(jacobians[1:])
    turned = (jacobians[1:] * jacobians[0]).sum(-1) < _TURNED * (here * there).sqrt()
    high, low = torch.maximum(here, there), torch.minimum(here, there)
    folds = ((high > _FELT) & (turned | (low < _SHRUNK**2 * high))).any(2).any(0)
    misfit = torch.where(folds, misfit.maximum(information), misfit)
    share, log_odds = _share(posterior, most, torn=True)
    return information, misfit, share if update.observation.kinks else share * folds, log_odds


def _linearise(update: Update, u: Tensor) -> tuple[Tensor, Tensor]:
    return update.linearise(u)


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


class AnchoredFlow(Flow):
    """A flow that is properly weighted for any observation function and any number of steps.

    Attributes:
        steps: Those of the geometric grid. If None, each particle takes as many as its own
            ``Survey`` calls for, by the ``tolerance``, and at most ``max_steps``.
        scale: The anchors' spread at λ is ``scale * (1 + λ s̄) ** -decay``.
        defensive: The greatest share of particles drawn from the prior, which bounds the weights.
        aimed: Whether mainly those prior draws are kept that fit the observation.
        wary: Whether there are prior draws even where h shows no sign of folding.
    """

    steps: int | None
    tolerance, diffusion, max_steps = 0.1, 0.0, 100
    scale, decay, defensive = 0.6, 0.4, 0.4
    aimed = wary = False

    def transport(self, problem: UpdateBatch, u: Tensor, span: Span, random: Random) -> Transport:
        found = None if self.steps else self._survey(problem, u)
        return self._walk(problem, u, problem.map(_linearise, u), span, found, random)[0]

    def flow(
        self, problem: UpdateBatch, start: Tensor, random: Random, trace: bool = False
    ) -> Sample:
        if trace or not self.defensive:
            return super().flow(problem, start, random, trace)
        found = self._survey(problem, start)
        aimed = self.aimed and problem.kind is Update  # a log density's peak is not known
        rule = found.share, *[found.log_odds] * aimed
        chance, *at_start = problem.map(_depart, start, *rule)
        backward = random.uniform(len(start)) < chance
        begin = backward.to(start.dtype)
        span = Span(found.information, begin, 1 - begin)
        moved, linearisation = self._walk(problem, start, tuple(at_start), span, found, random)
        arguments = start, backward, chance, moved.log_volume, moved.u, *linearisation, *rule
        states, log_weights = problem.map(_mix, *arguments, order=0)
        return Sample(states, log_weights, moved.diagnostics)

    def _survey(self, problem: UpdateBatch, like: Tensor) -> Survey:
        look = _survey_warily if self.wary or problem.kind is not Update else _survey
        return Survey(*problem.map(look, like.new_full((1,), self.defensive)))

    def _walk(
        self,
        problem: UpdateBatch,
        u: Tensor,
        linearisation: Rows,
        span: Span,
        found: Survey | None,
        random: Random,
    ) -> tuple[Transport, Rows]:
        """Return the way across a span, and the linearisation at its end."""
        scale, *rest = (u.new_full((1,), x) for x in (self.scale, self.decay, self.diffusion))
        if found and not self.wary:  # where a line nearly fits, wide anchors only add noise
            scale = torch.where(found.misfit < 1, scale / 2, scale)
        settings = torch.stack(torch.broadcast_tensors(scale, *rest), 1)
        width = DEGREES + u.shape[1] * (2 if self.diffusion else 1)
        now, counts = (u, u.new_zeros(len(u)), *linearisation), dict[str, Tensor]()
        if self.steps:
            steps = math.ceil(self.steps / span.parts)
            grid = geometric_grid(span.information, 2 * steps, span.begin, span.end).unbind()
            for k in range(0, 2 * steps, 2):
                given = settings, span.information, random.normal(len(u), width), *grid[k : k + 3]
                now = problem.map(grid_step, *given, *now)
                span.record(grid[k + 2], *now[:2])
            counts["steps"] = torch.full_like(now[1], steps)
        else:
            assert found is not None
            excess = (found.misfit.detach() / self.tolerance**2).clamp_max(1e30).log1p()
            wanted = (_STEPS / span.parts * excess).ceil().clamp_min(1)
            most = min(self.max_steps, 2**20)
            counts = {"steps": wanted.clamp_max(most), "capped": wanted > most}
            queue = step_noise(random.normal(len(u), _QUEUE, width), u.shape[1])
            now = _in_own_steps(problem, settings, span, counts["steps"], queue, now)
        if problem.kind is not Update:
            refuse_second_derivatives(now[1], _FIRST_ONLY)
        return Transport(now[0], now[1], counts), now[2:]


def _in_own_steps(
    problem: UpdateBatch, settings: Tensor, span: Span, count: Tensor, queue: Tensor, now: Rows
) -> Rows:
    """Take each row's ``count`` of steps. Eagerly, rows that have arrived wait for the others."""
    fixed = settings, span.information, span.begin, span.end, count
    carried = torch.zeros_like(count), queue, *now
    at_once = problem.fused and not span.trace
    if at_once and (arrived := problem.repeat(counted_step, fixed, carried, 1, 0)):
        return arrived[2:]

    def advance(*before: Tensor) -> Rows:
        taken = torch.minimum(count - 1, before[0])  # a row that waits must stay finite
        after = problem.map(counted_step, *fixed, taken, *before[1:])[1:]
        after = tuple(choose(count > before[0], *pair) for pair in zip(after, before, strict=True))
        if span.trace:
            span.record(time_at(after[0] / count, *fixed[1:4]), *after[2:4])
        return after

    what = "adaptive steps on a function that torch evaluates"
    return repeated(count.max(), advance, carried, what)[2:]
