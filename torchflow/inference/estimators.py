"""The filter's likelihood at other values of a model's tensors: one set at a time, or a batch."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.driver import Run
from ..core.filter import Filter, with_model
from ..inspection.packing import Layout
from ..numerics.errors import SequenceError, first_line
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import choose
from ..smc.particle_filter import ParticleFilter
from ..smc.smoothing import smoothed_paths
from ..statespace.observations import Series
from ..statespace.parameter_batches import ParameterBatch
from ..statespace.swapping import Values, holding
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
        twist: How often the twist of an estimate is fitted; 0 for the plain estimate.
    """

    pf: Filter
    y: Any
    inputs: Any
    initial: Any
    paths: bool
    random: Random
    twist: int = 0

    def __call__(self, values: Values) -> Estimates:
        """Estimate at one set of values, which has no leading axis. A failure is raised."""
        wanted = torch.is_grad_enabled() and any(v.requires_grad for v in values.values())
        with holding(self.pf.model, values, wanted) as tensors, torch.set_grad_enabled(wanted):
            total, paths = self._filter()
            if not total.requires_grad:
                return Estimates(total, paths)
            slopes = torch.autograd.grad(total, tensors, materialize_grads=True)
        moves = [(s * (v - v.detach())).sum() for s, v in zip(slopes, values.values(), strict=True)]
        return Estimates(total.detach() + torch.stack(moves).sum().nan_to_num(), paths)

    def prepare(self, pf: Filter, y: Any, inputs: Any) -> Run:
        """Return a run without alarms: a poor value loses the track, and is rejected for it."""
        return prepare_run(pf, y, inputs, initial=self.initial, history=self.paths, quiet=True)

    def steered(self, run: Run) -> Run:
        """Return the run twisted, if the estimate is to be."""
        return twisted(run, self.twist) if self.twist else run

    def estimate(self, run: Run) -> tuple[Tensor, Tensor | None]:
        """Return each sequence's log-likelihood, and if wanted its path ``(T, [B], d)``."""
        result = run(generator := self.random.generator)
        paths = smoothed_paths(run, result, 1, "ancestral", generator) if self.paths else None
        return result.log_likelihood, None if paths is None else paths[..., 0, :]

    def _filter(self) -> Estimates:
        run = self.prepare(self.pf, self.y, self.inputs)
        totals, paths = self.estimate(self.steered(run))
        return Estimates(totals.sum(), paths)

    def batched(self, values: Values) -> "BatchEstimator | None":
        """Return the estimator for batches like this one, if the model allows of one."""
        try:
            return BatchEstimator(self, values)
        except ValueError as reason:
            _log.info("Values are filtered one at a time: %s", first_line(reason))
            return None


class BatchEstimator:
    """Filters a copy of the data for each set of values, as one batch. The model is bound once."""

    def __init__(self, single: Estimator, values: Values) -> None:
        pf, self.single = single.pf, single
        particles = isinstance(pf, ParticleFilter)
        if pf._is_users:
            raise ValueError("the user's own code may read the inputs, which a batch rewrites")
        alone = single.prepare(pf, single.y, single.inputs)
        with full_precision(pf.model.like.device):
            self.spread = ParameterBatch(pf.model, alone.step.bound, alone.series, values)
            self.twin = with_model(pf, self.spread.model(values, single.initial))
        if self.spread.start and self.spread.start.drawn and not particles:
            raise ValueError("the start may vary, and is not Gaussian")
        if particles and callable(pick := pf.resampling) and not alone.series.batched:
            self.twin.resampling = lambda rows, g: torch.stack([pick(row, g) for row in rows])
        self.safe = {name: value[:1].detach() for name, value in values.items()}
        self._runs: dict[int, tuple[Series, Run]] = {}
        self._run_for(len(next(iter(values.values()))))

    def prepare(self, sets: int) -> Run:
        """Return a plain run on a copy of the data for each of so many sets of values."""
        values = {name: v.expand(sets, *v.shape[1:]) for name, v in self.safe.items()}
        with torch.no_grad():
            run = self.single.prepare(self.twin, *self.spread.data(values))
        return replace(run, truncate=None, checkpoint_every=None, long=True)

    @property
    def serves_swarms(self) -> bool:
        """Whether each particle can have its own values, and there are steps to move them in."""
        layout = Layout.of({name: value[None] for name, value in self.safe.items()})
        return len(self.spread.series.y) > 1 and not layout.apart

    def resize(self, particles: int) -> None:
        """Give later runs another number of particles."""
        self.twin.num_particles = particles
        self._runs.clear()

    def _run_for(self, sets: int) -> tuple[Series, Run]:
        if sets not in self._runs:
            run = self.prepare(sets)
            self._runs[sets] = run.series, self.single.steered(run)
        return self._runs[sets]

    def __call__(self, values: Values) -> Estimates:
        """Estimate at each set of values along the leading axis.

        A set that fails is taken out, and the others run again on the same noise. New noise would
        bias them, since a second try is then given only to those that had not yet failed.
        """
        generator = self.single.random.generator
        assert generator is not None
        before = generator.get_state()
        flat = torch.cat([value.reshape(len(value), -1) for value in values.values()], 1)
        failed = ~flat.isfinite().all(1)
        blanked = torch.zeros_like(failed)  # those whose stand-in has failed too, and gets no data
        while True:
            try:
                with full_precision(flat.device):
                    return self._filter(values, failed, blanked)
            except SequenceError as error:
                if blanked[index := error.sequence // self.spread.batch]:
                    raise
                blanked[index], failed[index] = bool(failed[index]), True
                generator.set_state(before)

    def _filter(self, values: Values, failed: Tensor, blanked: Tensor) -> Estimates:
        (series, run), spread = self._run_for(len(failed)), self.spread
        y = series.y
        if failed.any():
            values = {name: choose(failed, self.safe[name], v) for name, v in values.items()}
            y = y.masked_fill(blanked.repeat_interleave(spread.batch)[:, None], math.nan)
        inputs = spread.revalue(run.step.bound, series.inputs, values)
        run.series = replace(series, y=y, inputs=inputs)
        totals, paths = self.single.estimate(run)
        totals = totals.view(len(failed), -1).sum(1).masked_fill(failed, math.nan)
        if paths is not None:
            paths = paths.unflatten(1, (len(failed), -1)).transpose(0, 1)
            paths = paths if spread.series.batched else paths[:, :, 0]
        return Estimates(totals, paths)
