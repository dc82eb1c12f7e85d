"""The data that filters race on, and how a run on them is scored."""

import copy
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..core.filter import Filter
from ..gaussian.ensemble_filter import EnsembleFilter
from ..inspection.arguments import inputs_in
from ..kernels import Runner
from ..numerics.tensors import map_tensors
from ..spaces.tangents import residual
from ..statespace.base_model import Model
from ..statespace.bound_model import BoundModel
from ..statespace.conversion import to_tensor

_MOST_SIMULATED, _MOST_ENTRIES = 256, 2**22  # sequences, and numbers in them all
_PARTS = 8  # stretches of time, which stand in for sequences where there are fewer than this
_JUDGED = 100  # steps, on which predictions are checked if there is no truth
_NINETY = 1.6449  # standard deviations


@dataclass
class Course:
    """Observations ``(T, B, ...)``, with inputs as a user gives them, and any true states.

    ``doubted`` tells, by a filter's id, whether a run of it had an unreliable likelihood.
    """

    bound: BoundModel
    y: Tensor
    inputs: Any
    truth: Tensor | None
    doubted: defaultdict[int, bool] = field(default_factory=lambda: defaultdict(bool))

    @classmethod
    def of(
        cls, model: Model, y: Any, inputs: Any, truth: Any, steps: int, generator: Any
    ) -> "Course":
        """Take the user's data, or simulate some if ``y`` is None."""
        if simulated := y is None:
            if truth is not None:
                raise ValueError("truth needs the observations y that go with it.")
            if inputs is not None:
                given = inputs.values() if isinstance(inputs, dict) else [inputs]
                lengths = [
                    len(value) for value in given if getattr(value, "ndim", isinstance(value, list))
                ]
                steps = max(lengths) if max(lengths, default=1) > 1 else steps
            y = model.simulate(steps, None, inputs, generator)[1]
        model.follow(y, inputs, False)
        series, bound = model.prepare(y, inputs, Runner())
        if not len(series.y):
            raise ValueError("compare needs at least one step of data.")
        inputs = map_tensors(lambda value: value[:, :, 0], inputs_in(series.inputs))
        y = series.y.unflatten(2, series.row)
        if simulated:
            room = _MOST_ENTRIES // (len(y) * (bound.size + series.y.shape[2]))
            truth, y = model.simulate(len(y), min(_MOST_SIMULATED, 1 + room), inputs, generator)
        elif truth is not None:
            truth, shape = to_tensor("truth", truth, y), y.shape[: 1 + series.batched]
            truth = truth[..., None] if truth.shape == shape else truth
            if truth.shape[:-1] != shape or not 0 < truth.shape[-1] <= bound.size:
                raise ValueError(
                    f"truth has shape {tuple(truth.shape)}, but needs {(*shape, bound.size)}, "
                    "or the leading components."
                )
            truth = truth.reshape(*y.shape[:2], -1)
        return cls(bound, y, inputs, truth)

    @property
    def runs(self) -> int:
        """The most runs that are worth making. Few sequences are filtered several times."""
        batch = self.y.shape[1]
        return batch if batch >= _PARTS else batch * (2 * _PARTS // batch)

    def run(self, racer: Filter, runs: range, steps: int, generator: Any) -> tuple[Tensor, Tensor]:
        """Return the errors ``(T, runs)`` of some runs, and the share of the truth in bands."""

        def chosen(values: Tensor) -> Tensor:
            picks = [run % values.shape[1] for run in runs]
            return (
                values[:steps, picks] if values.shape[1] > 1 or values is self.y else values[:steps]
            )

        members = isinstance(racer, EnsembleFilter)  # whose covariance may be too large to form
        result = racer(
            chosen(self.y), map_tensors(chosen, self.inputs), generator, keep_history=members
        )
        if self.truth is None:
            self.doubted[id(racer)] |= bool(result.unreliable.any())
            return -result.log_likelihoods, torch.full_like(result.ess, math.nan)
        truth, space = chosen(self.truth).expand(-1, len(runs), -1), self.bound.space
        misses = residual(space, truth, result.mean)
        if members:
            variances = space.difference(result.particles, result.mean[:, :, None]).square().mean(2)
        else:
            variances = result.covariance.diagonal(0, 2, 3)
        inside = (misses.square() <= _NINETY**2 * variances).to(misses) + 0 * misses
        errors = misses.square().nansum(2).sqrt().where(~misses.isnan().all(2), math.nan)
        return errors, inside.nanmean(2)

    def predictive_coverage(self, racer: Filter, generator: Any) -> float:
        """Return the share of the first observations that lie in their predicted 90% intervals."""
        y, inputs = map_tensors(lambda values: values[:_JUDGED, :1], (self.y, self.inputs))
        if not self.bound.knows_shape:
            return math.nan
        twin = copy.copy(racer)
        twin.innovations = True
        result = twin(y, inputs, generator)
        scores = result.innovation.square() / result.innovation_cov.diagonal(0, 2, 3)
        return float(((scores <= _NINETY**2) + 0 * scores).nanmean())

    def independent(self, errors: Tensor) -> Tensor:
        """Return nearly independent means of ``errors (T, runs)``: by sequence, or by stretch."""
        if self.y.shape[1] >= _PARTS:
            means = errors.nanmean(0)
        else:
            means = torch.stack([part.nanmean() for part in errors.tensor_split(_PARTS)])
        return means[~means.isnan()]
