"""The Monte Carlo variance of the log-likelihood, from one run. ``docs/method.md`` derives it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Key
from ..numerics.collectives import count_of, numbering, sum_by, take, total
from ..numerics.tensors import Columns, selected
from ..observers.alarms import DISTANCE
from ..observers.base import Observer
from ..statespace.inputs import Inputs
from .resampling import Resampler

LOG_CHANCES = ("first stage",)  # the key under which look-ahead reports each parent's log chance
_FAMILIES = 0.45  # new families begin once their effective number is below N to this power
_LEAST_REST = 0.05  # of the weight that is counted as lying outside the heaviest families
_FEW, _FALL = 2.5, 12  # a sudden collapse: even weights fall to this ESS, and by this factor
_MOST_TOLD, _FEWEST = 1.5, 8  # a stretch's variance, and particles, with which one run can tell


class _Variance(Observer):
    """Carries ``variances (B, 2)``: that of the log-likelihood, and the part that is settled."""

    compilable = patient = True
    needs_clouds = False

    def advance(self, kept: Columns, before: Columns | None, made: Columns) -> Columns:
        """Return what it carries after one step, given what it and the step carried before."""
        raise NotImplementedError

    def fresh(self, log_weights: Tensor, error: float) -> Columns:
        """Return what it carries when nothing is known but the ``error`` so far."""
        zeros = log_weights.new_zeros(len(log_weights), 2)
        return {"variances": zeros, "log_likelihood_error": zeros[:, 0] + error}

    def resume(self, state: Columns) -> Columns:
        if any(state.get(name) is None for name in self.carries):
            state = self.fresh(state["log_weights"], math.nan)
        return {name: state[name] for name in self.carries}

    @torch.no_grad()
    def __call__(
        self, before: Columns | None, made: Columns, y: Any, inputs: Inputs, step: int
    ) -> Columns:
        names = "log_weights", "ancestors", LOG_CHANCES, "ess", "first_stage_ess"
        columns = {name: made[name].detach().unbind() for name in names if name in made}
        rows = [before or self.fresh(made["log_weights"][0], 0)]
        for t in range(len(made["ess"])):
            now = {name: column[t] for name, column in columns.items()}
            kept = {name: rows[-1][name] for name in self.carries}
            rows.append(self.advance(kept, before, now))
            if before and Key.RESET in inputs:  # new families begin
                fresh = self.fresh(now["log_weights"], 0) | {
                    "variances": kept["variances"][:, :1].expand(-1, 2)
                }
                fresh |= {k: v for k, v in kept.items() if k == "log_likelihood_error"}
                rows[-1] = selected(
                    inputs[Key.RESET][t, :, 0], self.advance(fresh, None, now), rows[-1]
                )
            if before and Key.ENDED in inputs:
                rows[-1] = selected(inputs[Key.ENDED][t, :, 0], kept, rows[-1])
            before = now
        each = ("founders", "influences")  # only the last step's are read
        return {
            name: torch.stack([row[name] for row in rows[-1 if name in each else 1 :]])
            for name in self.carries
        }


class LikelihoodError(_Variance):
    """Estimates the variance from how weight passes between families of particles.

    A family is the descendants of one founder. Its influence is the weight that observations have
    given it, less what it brought to them, and the variance is the sum of the squared influences.

    Args:
        resampler: The filter's resampler.
        exact: Whether the particles draw nothing, so that any number of them gives the likelihood.
        lookahead: Whether steps report ``LOG_CHANCES``, which no history keeps for later.
    """

    carries = "founders", "influences", "variances", "log_likelihood_error"

    def __init__(self, resampler: Resampler, exact: bool, lookahead: bool) -> None:
        self.resampler, self.exact, self.patient = resampler, exact, not lookahead

    @property
    def structure(self) -> Any:
        return type(self), self.exact

    def __call__(
        self, before: Columns | None, made: Columns, y: Any, inputs: Inputs, step: int
    ) -> Columns:
        if DISTANCE not in made:
            return super().__call__(before, made, y, inputs, step)
        kept = before or self.fresh(made["log_weights"][0], 0)  # a Kalman filter adds no error
        return {name: kept[name].expand(len(y), *kept[name].shape) for name in self.carries}

    def fresh(self, log_weights: Tensor, error: float) -> Columns:
        founders, zeros = (
            numbering(log_weights).expand_as(log_weights),
            torch.zeros_like(log_weights),
        )
        return super().fresh(log_weights, error) | {"founders": founders, "influences": zeros}

    def advance(self, kept: Columns, before: Columns | None, made: Columns) -> Columns:
        founders, influences, weights = (
            kept["founders"],
            kept["influences"],
            made["log_weights"].exp(),
        )
        count = count_of(weights)
        founders = torch.where((founders >= 0) & (founders < count), founders, 0)  # of any state
        brought, ess, sudden = 1 / count, made["ess"], made["ess"] < 0
        if before:
            old = before["log_weights"].detach().exp()
            chances = made[LOG_CHANCES].exp() if LOG_CHANCES in made else old
            due, chances = self.resampler.due(chances), self.resampler.softened(chances)
            ess = ess.minimum(made.get("first_stage_ess", ess))
            sudden = (ess < _FEW) & (_FALL * ess < count) & ~self.resampler.due(old)[:, 0]
            if chances is not old:  # choosing parents has weighted them too
                influences = influences + sum_by(torch.where(due, chances - old, 0), founders)
            founders, brought = take(founders, made["ancestors"]), torch.where(due, brought, old)
        shares, gains = sum_by(torch.stack([weights, weights - brought], 2), founders).unbind(2)
        influences, crowding = influences + gains, total(shares * shares)
        stretch = total(influences * influences) / (1 - crowding).clamp_min(_LEAST_REST)
        stretch = torch.where(sudden, stretch.clamp_min(1 / _LEAST_REST), stretch)
        settled, ends = kept["variances"][:, 1], sudden | (crowding * count**_FAMILIES > 1)
        variance, told = (
            settled + stretch,
            (stretch < _MOST_TOLD) & (self.exact or count >= _FEWEST),
        )
        error = torch.where(told & ~kept["log_likelihood_error"].isnan(), variance.sqrt(), math.nan)
        return {
            "founders": torch.where(ends[:, None], numbering(weights), founders),
            "influences": torch.where(ends[:, None], 0, influences),
            "variances": torch.stack([variance, torch.where(ends, variance, settled)], 1),
            "log_likelihood_error": error,
        }


class LeastVariance(_Variance):
    """Adds up what each step's ESS shows, for particles whose families cannot be followed.

    That leaves out what steps share, so it serves the alarm, and is not reported as an error.
    """

    carries = ("variances",)

    def advance(self, kept: Columns, before: Columns | None, made: Columns) -> Columns:
        variance, count = kept["variances"][:, 0], count_of(made["log_weights"])
        for ess in (made[name] for name in ("ess", "first_stage_ess") if name in made):
            variance = variance + (1 / ess - 1 / count) / (1 - 1 / ess).clamp_min(_LEAST_REST)
        return {"variances": torch.stack([variance, variance], 1)}
