"""The step of a filter that a user has written, by defining ``start`` and ``advance``."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..inspection.guard import Guard
from ..numerics.linalg import cholesky, semidefinite_cholesky
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, finite, surely
from ..numerics.weights import effective_size, normalise
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..update.density import IMPOSSIBLE
from .row import Row
from .state import FilterState
from .state_conversion import RESERVED, carried_in, flat_carried
from .step import FilterStep, Outcome

_ESTIMATE = (
    'Report "log_likelihood", with "mean" and "covariance", or with "particles" and perhaps '
    '"log_weights".'
)


@dataclass(frozen=True)
class UserStep(FilterStep):
    """Checks what the ``owner``'s two methods return, and completes it for the driver."""

    bound: BoundStateSpaceModel
    owner: Any

    replayable = True

    def start(self, frame: Frame, random: Random) -> Outcome:
        with random.in_torch():
            returned = self.owner.start(Row(self.bound, frame, random))
        return self._outcome("start", returned, frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        with random.in_torch():
            returned = self.owner.advance(carried_in(carried), Row(self.bound, frame, random))
        outcome = self._outcome("advance", returned, frame)
        old, new = (
            {
                k: tuple(v.shape)
                for k, v in named.items()
                if isinstance(k, tuple) or k == "particles"
            }
            for named in (carried, outcome.carried)
        )
        if old != new:
            raise ValueError(
                f"{self._name('advance')} must keep the form of its carried state and particles. "
                f"It was given the shapes {old}, and returned {new}."
            )
        return outcome

    def resume(self, state: FilterState, random: Random) -> Columns:
        if state.carried is None:
            raise ValueError(
                f"state was not made by a {type(self.owner).__name__}: it carries nothing."
            )
        cloud = self.bound.cloud_for(state).named() | {"log_weights": state.log_weights}
        return cloud | flat_carried(state.carried)

    def contents(self) -> Guard:
        """Return what the filter holds. Its model counts only if its own code mentions that."""
        own = Guard(self.without_model(), self.owner.model)
        return super().contents() if "model" in own.names else own

    def _name(self, method: str) -> str:
        return f"{type(self.owner).__name__}.{method}"

    def _outcome(self, method: str, returned: Any, frame: Frame) -> Outcome:
        name, batch = self._name(method), len(frame.y)
        if not (
            isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], dict)
        ):
            raise TypeError(
                f"{name} must return two things: the state to carry, and a dict to report."
            )
        carried, report = flat_carried(returned[0]), dict(returned[1])
        for key, value in (carried | report).items():
            if not (isinstance(value, Tensor) and value.shape[:1] == (batch,)):
                found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
                raise ValueError(
                    f"{name} returned {found} for {key}. Each value must be a tensor whose first "
                    f"axis is for the sequences, of which there are {batch}."
                )
        cloud, summary = self._estimate(name, report, frame.y)
        if taken := [key for key in report if key in RESERVED or not isinstance(key, str)]:
            raise ValueError(f"{name} reports {taken}. Give diagnostics names that results lack.")
        gain = summary["log_likelihoods"]
        moments = summary["mean"].sum(1) + summary["covariance"].sum((1, 2))
        self.bound.checks.require(
            finite(gain + moments) & (gain > IMPOSSIBLE / 2),
            frame.step,
            f"{type(self.owner).__name__} reported NaN or infinity, or an impossible observation.",
        )
        return Outcome(carried | cloud, summary | {k: v.to(frame.y) for k, v in report.items()})

    def _estimate(self, name: str, report: Columns, y: Tensor) -> tuple[Columns, Columns]:
        """Take the estimate out of a report. Return it as a weighted cloud, and as a summary."""
        batch, size, space = len(y), self.bound.size, self.bound.space

        def take(key: str, *shape: int, default: Tensor | None = None) -> Tensor:
            if (value := report.pop(key, default)) is None:
                raise ValueError(f'{name} does not report "{key}". {_ESTIMATE}')
            if value.shape != shape:
                raise ValueError(
                    f'{name} reports "{key}" of shape {tuple(value.shape)}, not {shape}.'
                )
            return value.to(y)

        cloud = None
        moments: Any = None, None
        log_weights, weights = y.new_zeros(batch, 1), y.new_ones(batch, 1)
        if "particles" in report:
            count = math.prod(report["particles"].shape[1:2])
            cloud = Cloud(space.canonical(take("particles", batch, count, size)))
            given = take("log_weights", batch, count, default=y.new_zeros(batch, count))
            log_weights, _, weights = normalise(given)
            moments = (
                moments if {"mean", "covariance"} <= {*report} else cloud.moments(weights, space)
            )
        mean = space.canonical(take("mean", batch, size, default=moments[0]))
        covariance = take("covariance", batch, *[self.bound.dimension] * 2, default=moments[1])
        cloud = cloud or Cloud(mean[:, None], None, _factor(covariance)[:, None])
        summary = {"mean": mean, "covariance": covariance, "ess": effective_size(weights)}
        summary["log_likelihoods"] = take("log_likelihood", batch)
        return cloud.named() | {"log_weights": log_weights}, summary


def _factor(covariance: Tensor) -> Tensor:
    """Return a lower factor of covariances that may be singular, by the quicker way if none is."""
    with torch.no_grad():
        definite = surely(finite(cholesky(covariance)))
    return cholesky(covariance) if definite else semidefinite_cholesky(covariance)
