"""A filter on which ``compile`` was never called compiles itself, once that would pay.

Work is counted in eager steps, and never by the clock, so a program always switches at the same
call. Each structure of model has its own count: a Python number that changes at every call would
need new code each time, and so keeps the filter eager.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..inspection.guard import MOST_PARTS, Guard
from ..kernels.routes import is_small
from ..numerics.gradients import are_zero, partial_gradients
from ..numerics.internals import is_batched, outside_vmap, saves_by_hooks, transformed, version_of
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, has_values, map_tensors, needing_gradients, tensors_in
from ..statespace.constants import holding_constants
from ..statespace.swapping import Swapper, named_tensors
from .step import FilterStep

WORTH_COMPILING = 300  # eager steps. On a CPU, compiling takes as long as 100 to 1,200 of them.
_ENTRIES_PER_STEP = 35_000  # whose arithmetic takes as long as a step's overhead does
_GPU_BUILDS_SLOWER, _GPU_RUNS_FASTER = 5, 100
_MOST_STRUCTURES = 1000
_LARGEST_COPIED = 2**22  # entries
_STALE = (
    "This filter has compiled itself, so a second derivative runs the model again, but {} now "
    "reads other tensors or numbers. From now on it takes gradients eagerly: repeat the call, or "
    "begin with pf.compile('eager')."
)

Loop = Callable[[Any, Random], list[Columns]]  # takes a run through its whole series


class Workload:
    """What a filter has done so far. It is neither copied nor stored with the filter.

    Attributes:
        needs_eager_gradients: Whether a gradient was ever differentiated, or taken in a batch.
    """

    def __init__(self) -> None:
        self.steps = dict[Any, list[float]]()
        self.needs_eager_gradients = False

    def pays(self, run: Any, differentiated: bool) -> bool:
        """Count the work of a run, and return whether to compile for it."""
        step, y = run.step, run.series.y
        if transformed() or not has_values(y):
            return False
        if differentiated and (run.monitor or self.needs_eager_gradients or saves_by_hooks()):
            return False  # a monitor may keep graphs, and a checkpoint wants the same one twice
        if (tallies := run.memo.get(Workload)) is None:
            tallies = run.memo[Workload] = self._tallies(step, y)
        if not tallies:
            return False
        arithmetic = y.shape[1] * step.entries / _ENTRIES_PER_STEP
        on_gpu = (1 + arithmetic / _GPU_RUNS_FASTER) / _GPU_BUILDS_SLOWER
        tallies[differentiated] += len(y) * (1 + arithmetic if y.is_cpu else on_gpu)
        return tallies[differentiated] >= WORTH_COMPILING

    def _tallies(self, step: FilterStep, y: Tensor) -> list[float]:
        """Return the steps so far without gradients and with them; none if it cannot compile."""
        if not Guard(step.without_model(), most=MOST_PARTS).sound:  # its changes would go unseen
            return []
        replayed = not all(map(is_small, step.bound.functions))  # recorded for each size
        sizes = (y.shape[1], step.count) * replayed
        if len(self.steps) > _MOST_STRUCTURES:
            self.steps.clear()
        key = step.bound.structure, step.contents().structure, y.dtype, y.device, sizes
        return self.steps.setdefault(key, [0.0, 0.0])

    def watch(self, results: Columns) -> None:
        """Notice if the gradient of some eager results is one that compiled code cannot take."""

        def note(seed: Tensor | None) -> None:
            self.is_unusual([seed])

        for result in results.values():
            result.register_hook(note)

    def guarded(
        self, results: Columns, sources: Sequence[Tensor], eagerly: Callable[[], Columns]
    ) -> Columns:
        """Return compiled results whose gradient can be differentiated, and taken in batches.

        Args:
            results: Those of compiled code.
            sources: All that they depend on.
            eagerly: Makes them again, with the same noise, if such a gradient is asked for.
        """
        tensors = *results.values(), *sources
        return dict(zip(results, _Either.apply(self, [*results], eagerly, *tensors), strict=True))

    def is_unusual(self, seeds: Sequence[Tensor | None]) -> bool:
        """Return whether a backward pass is building a graph or is batched, and remember that."""
        unusual = torch.is_grad_enabled() or any(s is not None and is_batched(s) for s in seeds)
        self.needs_eager_gradients |= unusual
        return unusual


def with_every_gradient(
    run: Any, loop: Loop, carried: Columns | None, random: Random
) -> list[Columns]:
    """Return ``loop(run, random)``. Once it has compiled itself, it keeps eager's gradients."""
    runner, series, bound = run.owner._runner, run.series, run.step.bound
    given = [run.read, carried, series.y, series.inputs] if torch.is_grad_enabled() else []
    sources, workload = needing_gradients(tensors_in(given)), runner.notes(Workload)
    if not sources or run.checkpoint_every or transformed():
        return loop(run, random)
    if not bound.runner.compiled:
        workload.watch(_differentiable(parts := loop(run, random)))
        return parts
    # Eager autograd mostly lets a caller write over the data before ``backward``. Ours reads it.
    y, inputs = map_tensors(_own, (series.y, series.inputs))
    run.series = replace(series, y=y, inputs=inputs)
    seed, held = random.source.get_state(), named_tensors(run.owner)
    again, constants = replace(run, onlooker=None), [each.values for each in bound.constants]

    def eagerly() -> Columns:
        if stale := bound.first_stale():
            raise RuntimeError(_STALE.format(stale.name))
        bound.use(runner)
        with holding_constants(bound.constants, constants):  # later calls have renewed them
            return _flat(loop(again, random.starting_at(seed)))

    # The caller may have swapped the filter's tensors for this call alone, as functional_call does.
    as_it_was = partial(Swapper(run.owner).run, held, eagerly, in_closures=False)
    guarded = workload.guarded(_differentiable(parts := loop(run, random)), sources, as_it_was)
    return [{k: guarded.get((n, k), v) for k, v in part.items()} for n, part in enumerate(parts)]


def _own(data: Tensor) -> Tensor:
    return data.clone() if data.numel() <= _LARGEST_COPIED else data


def _flat(parts: list[Columns]) -> Columns:
    return {(n, name): value for n, part in enumerate(parts) for name, value in part.items()}


def _differentiable(parts: list[Columns]) -> Columns:
    return {key: value for key, value in _flat(parts).items() if value.requires_grad}


class _Either(torch.autograd.Function):
    """Hands seeds on to the compiled results, or else takes them through eager ones."""

    @staticmethod
    def forward(ctx: Any, workload: Workload, names: Any, eagerly: Any, *tensors: Tensor) -> Any:
        ctx.workload, ctx.names, ctx.eagerly = workload, names, eagerly
        ctx.sources = tensors[len(names) :]
        ctx.versions = [*map(version_of, ctx.sources)]
        ctx.set_materialize_grads(False)
        return tuple(result.detach() for result in tensors[: len(names)])

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        if are_zero(seeds) or not ctx.workload.is_unusual(seeds):
            return None, None, None, *seeds, *[None] * len(ctx.sources)
        if ctx.versions != [*map(version_of, ctx.sources)]:
            raise RuntimeError(
                "A tensor that the filter read was modified by an inplace operation."
            )
        seeded = {name: s for name, s in zip(ctx.names, seeds, strict=True) if s is not None}
        with outside_vmap(), full_precision(ctx.sources[0].device), torch.enable_grad():
            again = ctx.eagerly()
        results = [again[name] for name in seeded]
        found = partial_gradients(results, ctx.sources, [*seeded.values()], torch.is_grad_enabled())
        return None, None, None, *[None] * len(seeds), *found
