"""The filter's likelihood at other values of a model's tensors: one set at a time, or a batch."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.driver import Run
from ..core.filter import prepare_run, with_model
from ..numerics.errors import SequenceError, first_line
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import choose
from ..smc.particle_filter import ParticleFilter
from ..smc.smoothing import smoothed_paths
from ..statespace.parameter_batches import ParameterBatch, Swapper, Values
from .twisting import twisted

_log = logging.getLogger("torchflow")


class Estimates(NamedTuple):
    """For each set of values, the log-likelihood, or NaN where the filter failed, and a path."""

    log_likelihood: Tensor
    paths: Tensor | None


@dataclass
class Estimator:
    """Estimates the log-likelihood of fixed data, at given values of the model's tensors.

    Attributes:
        paths: Whether one particle's ancestral path comes with each run.
        twist: Whether the estimate is the twisted one.
    """

    pf: ParticleFilter
    y: Any
    inputs: Any
    initial: Any
    paths: bool
    random: Random
    twist: bool = False

    def __call__(self, values: Values) -> Estimates:
        """Estimate at one set of values, which has no leading axis. A failure is raised."""
        return Swapper(self.pf.model).run(values, self._filter)

    def prepare(self, pf: ParticleFilter, y: Any, inputs: Any) -> Run:
        """Return a run without alarms: a poor value loses the track, and is rejected for it."""
        return prepare_run(pf, y, inputs, initial=self.initial, history=self.paths, quiet=True)

    def estimate(self, run: Run) -> tuple[Tensor, Tensor | None]:
        """Return each sequence's log-likelihood, and if wanted its path ``(T, [B], d)``."""
        result = run(generator := self.random.generator)
        paths = smoothed_paths(run, result, 1, "ancestral", generator) if self.paths else None
        return result.log_likelihood, None if paths is None else paths[..., 0, :]

    def _filter(self) -> Estimates:
        run = self.prepare(self.pf, self.y, self.inputs)
        totals, paths = self.estimate(twisted(run) if self.twist else run)
        return Estimates(totals.sum(), paths)

    def batched(self, values: Values) -> "BatchEstimator | None":
        """Return the estimator for batches like this one, if the model allows of one."""
        try:
            return BatchEstimator(self, values)
        except ValueError as reason:
            _log.info("Chains are filtered one at a time: %s", first_line(reason))
            return None


class BatchEstimator:
    """Filters a copy of the data for each set of values, as one batch. The model is bound once."""

    def __init__(self, single: Estimator, values: Values) -> None:
        pf, self.single, self.safe = single.pf, single, values
        if pf.proposal.is_users:
            raise ValueError("the proposal may read the inputs, which a batch of chains rewrites")
        alone = single.prepare(pf, single.y, single.inputs)
        with full_precision(pf.model.like.device):
            self.spread = ParameterBatch(pf.model, alone.step.bound, alone.series, values)
            twin = with_model(pf, self.spread.model(values, single.initial))
        if callable(choose_ancestors := pf.resampling) and not alone.series.batched:
            twin.resampling = lambda rows, g: torch.stack(
                [choose_ancestors(row, g) for row in rows]
            )
        run = single.prepare(twin, *self.spread.data(values))
        run = replace(run, truncate=None, checkpoint_every=None, long=True)
        self.series, self.run = run.series, twisted(run) if single.twist else run

    def __call__(self, values: Values) -> Estimates:
        """Estimate at each set of values along the leading axis.

        A set that fails is taken out, and the others run again on the same noise. New noise would
        bias them, since a second try is then given only to those that had not yet failed.
        """
        assert (generator := self.single.random.generator) is not None
        before = generator.get_state()
        flat = torch.cat([value.reshape(len(value), -1) for value in values.values()], 1)
        failed = ~flat.isfinite().all(1)
        while True:
            try:
                with full_precision(flat.device):
                    return self._filter(values, failed)
            except SequenceError as error:
                if failed[index := error.sequence // self.spread.batch]:
                    raise
                failed[index] = True
                generator.set_state(before)

    def _filter(self, values: Values, failed: Tensor) -> Estimates:
        y, spread = self.series.y, self.spread
        if failed.any():
            values = {name: choose(failed, self.safe[name], v) for name, v in values.items()}
            y = y.masked_fill(failed.repeat_interleave(spread.batch)[:, None], math.nan)
        inputs = spread.revalue(self.run.step.bound, self.series.inputs, values)
        self.run.series = replace(self.series, y=y, inputs=inputs)
        totals, paths = self.single.estimate(self.run)
        totals = totals.view(len(failed), -1).sum(1).masked_fill(failed, math.nan)
        if paths is not None:
            paths = paths.unflatten(1, (len(failed), -1)).transpose(0, 1)
            paths = paths if spread.series.batched else paths[:, :, 0]
        return Estimates(totals, paths)
