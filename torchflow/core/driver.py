"""The loop over time: in blocks, between which errors are raised and graphs may be cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.faults import Fault, deferred
from ..numerics.internals import transformed
from ..numerics.randomness import Random
from ..numerics.tensors import has_values, map_tensors, tensors_in
from ..observers.alarms import must_go_singly
from ..smc.particle_step import FilterStep
from ..statespace.inputs import Inputs, during
from ..statespace.observations import Frames
from .checkpointing import checkpoint
from .result import Columns, everything_in, kept_of, state_after
from .state import FilterState
from .whole_step import WholeStep

_BLOCK = 256
_MOST_HELD = 2**20  # entries of the particles of steps that wait for their alarms
_CARRIED = "particles", "log_weights", "log_likelihood", "roots"
_STEADY = "ess", "compensation", "suspicion"
_PLACE = torch.empty(0, device="cpu")


def _joined(parts: list[Columns]) -> Columns:
    return {k: torch.cat([part[k] for part in parts]) for k in parts[0]} if parts[1:] else parts[0]


@dataclass
class TimeLoop:
    """Runs a filter step over a series, and stacks what it keeps.

    Attributes:
        watch: Is shown each state, and returns the step for the model as it then is.
        fusing: Whether the run is one that repays compiling its step whole.
        whole: That step, once there is one.
    """

    filter_step: FilterStep
    model: nn.Module
    keep_history: bool
    truncate: int | None
    checkpoint_every: int | None
    watch: Callable[[FilterState], FilterStep] | None
    fusing: bool
    whole: WholeStep | None = None

    def __call__(
        self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random
    ) -> tuple[FilterState, Columns]:
        """Filter ``y (T, B, m)``, T > 0. Return the last state and columns ``(T, B, ...)``."""
        recompute = self.checkpoint_every and torch.is_grad_enabled() and not transformed()
        starts = {*range(0, len(y), self.checkpoint_every or _BLOCK)}
        starts = starts.union(range(0, len(y), self.truncate or len(y)))
        blocks = []
        for start, stop in zip(sorted(starts), [*sorted(starts)[1:], len(y)], strict=True):
            if state is not None and start and self.truncate and start % self.truncate == 0:
                state = replace(state.detach(), log_likelihood=state.log_likelihood)
            run = self._recomputed_block if recompute else self._block
            state, columns = run(state, y[start:stop], during(inputs, start, stop), random)
            blocks.append(columns)
        assert state is not None
        return state, _joined(blocks)

    def _block(
        self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random
    ) -> tuple[FilterState, Columns]:
        """Read a device's faults at the end. After one, go again, and read each as it comes."""
        bound, found = self.filter_step.bound, None
        runner = bound.submodels[0].cache.runner
        if runner.compiled and has_values(y) and not (runner.is_native(y) or self.watch):
            try:
                with random.rewound_on_error(), deferred():
                    found = self._steps(state, y, inputs, random)
            except Fault:
                bound.checks.pending.clear()
        found = found or self._steps(state, y, inputs, random)
        self.filter_step.bound.checks.settle()
        return found

    def _steps(
        self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random
    ) -> tuple[FilterState, Columns]:
        """Take as many steps at a time as memory allows, and then look at them together."""
        rows = y.shape[1] * (
            self.filter_step.count * self.filter_step.bound.dimension + 32 * y.shape[2]
        )
        length = 1 if self.watch or must_go_singly(inputs) else max(1, _MOST_HELD // rows)
        steps, start = Frames(y, inputs, 0 if state is None else state.step + 1), 0
        kept = []
        while start < len(y):
            stop = min(start + length, len(y))
            if self.fusing:
                stop = min(stop, steps.end_of_stretch(start)) if state else 1
            for made in self._advance(state, steps, start, stop, random):
                state = self._judged(state, made, steps, start)
                start += len(made["ess"])
                kept.append(kept_of(made, self.keep_history))
            if self.watch and state:
                self.filter_step.bound.checks.settle()
                self.filter_step = self.watch(state)
        assert state is not None
        return state, _joined(kept)

    def _advance(
        self, state: FilterState | None, steps: Frames, start: int, stop: int, random: Random
    ) -> list[Columns]:
        """Return everything that some steps make, in parts."""
        if state is not None and self.fusing:
            if self.whole is None or self.whole.filter_step is not self.filter_step:
                self.whole = WholeStep(self.filter_step)
            some = *steps.between(start, stop), steps.kind(start, stop)
            if parts := self.whole(state, *some, random, self.keep_history):
                return parts
            self.fusing = not self.whole.hopeless
        rows = []
        for t in range(start, stop):
            rows.append(everything_in(state := self.filter_step(state, steps[t], random)))
        if len(rows) == 1:
            return [{name: value[None] for name, value in rows[0].items()}]
        return [{name: torch.stack([row[name] for row in rows]) for name in rows[0]}]

    def _judged(
        self, before: FilterState | None, made: Columns, steps: Frames, start: int
    ) -> FilterState:
        """Add the alarms to some steps' columns if they lack them. Return the state after them."""
        first, count = steps.first_step + start, len(made["ess"])
        if "lost" not in made:
            made |= self.filter_step.alarms(
                before, made, *steps.between(start, start + count), first
            )
        return state_after(made, first + count - 1, self.filter_step.bound)

    def _recomputed_block(
        self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random
    ) -> tuple[FilterState, Columns]:
        layout: dict[str, Any] = {}
        parameters = [id(parameter) for parameter in self.model.parameters()]
        before = state and state.detach()

        def stretch(arguments: Sequence[Tensor], random: Random, again: bool) -> tuple[Tensor, ...]:
            if parameters != [id(parameter) for parameter in self.model.parameters()]:
                raise RuntimeError(
                    "checkpoint_every runs the model again in backward(), but its parameters have "
                    "been swapped since. Do not combine it with functional_call."
                )
            given = dict(zip(inputs, arguments[1:], strict=False))
            carried: dict[str, Any] = dict(zip(_CARRIED, arguments[1 + len(given) :], strict=False))
            loop = replace(self, watch=None) if again else self
            after, columns = loop._block(
                before and replace(before, **carried), arguments[0], given, random
            )
            tensors = {k: v for k, v in vars(after).items() if isinstance(v, Tensor | dict)}
            layout["nest"] = map_tensors(lambda _: _PLACE, (tensors, columns))
            layout["plain"] = {k: v for k, v in vars(after).items() if k not in tensors}
            return tuple(leaf.clone() for leaf in tensors_in((tensors, columns)))

        carried = [x for name in _CARRIED if (x := getattr(state, name, None)) is not None]
        arguments = [y, *inputs.values(), *carried]
        leaves = iter(checkpoint(stretch, arguments, self.filter_step.bound.tensors, random))
        tensors, columns = map_tensors(lambda _: next(leaves), layout["nest"])
        after = FilterState(**tensors, **layout["plain"])
        fixed = {name: getattr(after, name).detach() for name in _STEADY}
        steady = {k: v.detach() for k, v in columns.items() if k == "ess" or k in after.diagnostics}
        return replace(after, diagnostics=after.detach().diagnostics, **fixed), columns | steady
