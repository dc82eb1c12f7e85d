"""The filter's likelihood at other values of a model's tensors: one set at a time, or a batch."""

import copy
import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.diagnostics import shares_of
from ..core.driver import TimeLoop
from ..core.state_conversion import result_of
from ..numerics.errors import SequenceError, first_line
from ..numerics.internals import replace_submodule
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import choose
from ..smc.particle_filter import ParticleFilter
from ..smc.smoothing import backward_paths, states_in
from ..statespace.parameter_batches import ParameterBatch, Swapper, Values
from .twisting import twisted, twisted_run

_log = logging.getLogger("torchflow")


class Estimates(NamedTuple):
    """For each set of values, the log-likelihood, or NaN where the filter failed, and a path."""

    log_likelihood: Tensor
    paths: Tensor | None


@dataclass
class Estimator:
    """The filter on its data.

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

    def _filter(self) -> Estimates:
        pf, given = self.pf, (self.y, self.inputs, self.random.generator)
        run = partial(twisted_run, pf) if self.twist else pf
        result = run(*given, keep_history=self.paths, initial=self.initial)
        path = pf._paths(result, *given, self.initial, 1, "ancestral") if self.paths else None
        return Estimates(result.log_likelihood.sum(), None if path is None else path[..., 0, :])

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
        pf, inputs, initial = single.pf, single.inputs, single.initial
        self.paths, self.random, self.safe = single.paths, single.random, values
        self.pf = twin = copy.copy(pf)
        with full_precision(pf.model.like.device):
            series, bound = pf._prepare(single.y, inputs, initial=initial)
            self.batched, self.spread = (
                series.batched,
                ParameterBatch(pf.model, bound, series, values),
            )
            replace_submodule(twin, "model", self.spread.model(values, initial))
            twin._runner = copy.copy(pf._runner)
            self.series, bound = twin._prepare(*self.spread.data(values), initial=initial)
            step = twin._step_for(self.series, bound, self.paths, starting=True)
        fusing = pf._runner.is_native(self.series.y)
        loop = TimeLoop(step, twin.model, self.paths, None, None, None, fusing)
        self.loop = twisted(loop) if single.twist else loop

    def __call__(self, values: Values) -> Estimates:
        """Estimate at each set of values along the leading axis.

        A set that fails is taken out, and the others run again on the same noise. New noise would
        bias them, since a second try is then given only to those that had not yet failed.
        """
        assert (generator := self.random.generator) is not None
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
        y, step, spread = self.series.y, self.loop.filter_step, self.spread
        if failed.any():
            values = {name: choose(failed, self.safe[name], v) for name, v in values.items()}
            y = y.masked_fill(failed.repeat_interleave(spread.batch)[:, None], math.nan)
        inputs = spread.revalue(step.bound, self.series.inputs, values)
        last, columns = self.loop(None, y, inputs, self.random)
        self.pf.proposal.review(shares_of({k: columns[k] for k in step.reports}, step.count))
        totals = last.log_likelihood.view(len(failed), -1).sum(1).masked_fill(failed, math.nan)
        if not self.paths:
            return Estimates(totals, None)
        states = states_in(result_of(last, columns, self.series), batched=True)
        paths = backward_paths(step.bound, states, inputs, 1, "ancestral", self.random)[:, :, 0]
        paths = paths.unflatten(1, (len(failed), -1)).transpose(0, 1)
        return Estimates(totals, paths if self.batched else paths[:, :, 0])
