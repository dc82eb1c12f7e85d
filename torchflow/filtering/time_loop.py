"""The loop over time: in blocks, between which errors are raised and graphs may be cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..numerics.internals import transformed
from ..numerics.randomness import Random
from ..statespace.inputs import Inputs, during
from ..statespace.observations import frames
from .alarms import Alarms
from .checkpointing import checkpoint
from .result import columns_of
from .state import FilterState
from .step import FilterStep

_BLOCK = 64
_CARRIED = "particles", "log_weights", "log_likelihood", "roots"
_STEADY = "ess", "compensation", "suspicion"

Columns = dict[str, Tensor]


@dataclass
class TimeLoop:
    """Runs a filter step over a series, and stacks what it keeps."""

    filter_step: FilterStep
    model: nn.Module
    keep_history: bool
    truncate: int | None
    checkpoint_every: int | None
    watch: (
        Callable[[FilterState], FilterStep] | None
    )  # it returns the step for the model as it now is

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
        return state, {name: torch.cat([block[name] for block in blocks]) for name in blocks[0]}

    def _block(
        self, state: FilterState | None, y: Tensor, inputs: Inputs, random: Random
    ) -> tuple[FilterState, Columns]:
        rows, filter_step, alarms = [], self.filter_step, Alarms(state, inputs)
        for t, frame in enumerate(frames(y, inputs, 0 if state is None else state.step + 1), 1):
            state = filter_step(state, frame, random)
            if alarms.note(state, frame) or self.watch or t == len(y):
                rows += [columns_of(s, self.keep_history) for s in alarms.judge(filter_step.bound)]
            if self.watch:
                filter_step.bound.checks.settle()
                filter_step = self.filter_step = self.watch(state)
        filter_step.bound.checks.settle()
        assert state is not None
        return state, {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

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
            leaves, layout["tree"] = tree_flatten((tensors, columns))
            layout["plain"] = {k: v for k, v in vars(after).items() if k not in tensors}
            return tuple(leaf.clone() for leaf in leaves)

        carried = [x for name in _CARRIED if (x := getattr(state, name, None)) is not None]
        arguments = [y, *inputs.values(), *carried]
        leaves = checkpoint(stretch, arguments, self.filter_step.bound.tensors, random)
        tensors, columns = tree_unflatten(leaves, layout["tree"])
        after = FilterState(**tensors, **layout["plain"])
        fixed = {name: getattr(after, name).detach() for name in _STEADY}
        steady = {k: v.detach() for k, v in columns.items() if k == "ess" or k in after.diagnostics}
        return replace(after, diagnostics=after.detach().diagnostics, **fixed), columns | steady
