"""A recorded step as plain functions of tensors, which go forward or back through many steps."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ...numerics.internals import add_to_each, below_autograd
from ...numerics.randomness import padded
from .fusion import Fusion
from .recorder import TapeRecorder
from .source import Source
from .tape import Call, Merger, View, hoisted, needed, views_in


class Steps:
    """Runs what was recorded, without waiting for the device. Autograd sees none of it.

    Args:
        record: The step and its gradient.
        fusion: What fuses operations into kernels of our own, if anything is to.

    Attributes:
        reached: The places of those that get gradients, among the carried, given and held tensors.
        saved: The shape, strides and dtype of each tensor that a step keeps for its gradient.
        borrowed: The places of the results whose memory is not their own.
        operations: The names of torch's operations that are left.
    """

    def __init__(self, record: TapeRecorder, fusion: Fusion | None = None) -> None:
        tape, names = record.tape, list(record.outputs)
        self.first, self.last = len(record.carried), len(record.inputs) - len(record.draws)
        self.draws, self.places = record.draws, [names.index(name) for name in record.carried]
        sources = record.inputs[: self.last] + record.held
        self.reached = [place for place, block in enumerate(sources) if block in record.gradients]
        self.seeded = [
            (record.carried.index(name) if name in record.carried else None, *_kind(tape.blocks[k]))
            for name, k in record.seeds.items()
        ]
        merger = Merger(tape)
        forward = merger.merged(tape.calls[: record.forward])
        backward = merger.merged(tape.calls[record.forward :])
        outputs = [*map(merger.view, record.outputs.values())]
        gradients = [merger.view(record.gradients[sources[place]]) for place in self.reached]
        conditions = [*{repr(view): view for view in map(merger.view, record.conditions)}.values()]
        backward, read_back = needed(backward, [view.block for view in gradients])
        forward, _ = needed(forward, read_back.union(view.block for view in outputs + conditions))
        fixed = {*record.held, *tape.constants, record.intact}
        once, forward = hoisted(forward, fixed, tape.changed)
        also_once, backward = hoisted(backward, fixed, tape.changed)
        saved = [k for k in chain(record.inputs, *(c.results for c in forward)) if k in read_back]
        blocks, made = (
            [view.block for view in outputs],
            {k for call in forward for k in call.results},
        )
        self.borrowed = [k for k, b in enumerate(blocks) if b not in made or b in blocks[:k]]
        self.saved = [(*_kind(tape.blocks[k]), tape.blocks[k].stride()) for k in saved]
        results = [outputs, conditions, [*map(tape.whole, saved)]]
        if fusion:
            forward = fusion.fused(forward, [view.block for view in views_in(results)])
            backward = fusion.fused(backward, [view.block for view in gradients])
            fusion.build()
        once += also_once
        self.operations = {str(call.op) for call in once + forward + backward}
        self._bind_forward = _function(record, once, fixed, record.inputs, forward, results)
        taken = [*saved, *record.seeds.values()]
        self._bind_backward = _function(record, once, fixed, taken, backward, [gradients])

    def forward(
        self, noise: Tensor, tensors: Sequence[Tensor], keep: bool
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """Return each step's results, flags that must all be true, and what ``backward`` needs.

        Args:
            noise: A row of normal numbers for each step.
            tensors: The carried, given and held tensors. A given one has T rows, or one for all.
            keep: Whether there will be a gradient.
        """
        steps, tensors = len(noise), [*map(_canonical, tensors)]
        state, given = tensors[: self.first], tensors[self.first : self.last]
        columns, start = [x.unbind() * (steps if len(x) == 1 else 1) for x in given], 0
        for shape in self.draws:
            size = math.prod(shape)
            columns.append(noise[:, start : start + size].view(steps, *shape).unbind())
            start += padded(size)
        rows, conditions, saved = [], [], list[Tensor]()
        with below_autograd():
            step = self._bind_forward(intact := _true(noise), *tensors[self.last :])
            for row in zip(*columns, strict=True):
                results, holds, kept = step(*state, *row)
                state = [results[place] for place in self.places]
                rows.append(results)
                conditions.append(holds)
                saved += kept * keep
        flags = [
            (torch.stack(column) if steps > 1 else column[0]).reshape(-1)
            for column in zip(*conditions, strict=True)
        ]
        stacked = [torch.stack(column) for column in zip(*rows, strict=True)]
        return stacked, torch.cat([intact, *flags]), saved

    def alone(self, noise: Tensor, tensors: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return one step's results and flags, for no gradient. Nothing has an axis for steps."""
        tensors, draws, start = [*map(_canonical, tensors)], [], 0
        with below_autograd():
            for shape in self.draws:
                draws.append(noise[start : start + (size := math.prod(shape))].view(shape))
                start += padded(size)
            step = self._bind_forward(intact := _true(noise), *tensors[self.last :])
            results, holds, _ = step(*tensors[: self.last], *draws)
            for place in self.borrowed:
                results[place] = results[place].clone()
            return results, torch.cat([intact, *map(Tensor.flatten, holds)])

    def backward(
        self, steps: int, tensors: Sequence[Tensor], saved: Sequence[Tensor], seeds: Sequence[Any]
    ) -> list[Tensor]:
        """Return the gradient of each of the ``reached`` tensors.

        Args:
            steps: How many steps ``forward`` took.
            tensors: What it was given.
            saved: What it kept.
            seeds: The gradient of each result that has one, shape ``(T, ...)``; None for zero.
        """
        like, each = tensors[self.first], len(self.saved)
        outer = [seed if seed is None else _canonical(seed).unbind() for seed in seeds]
        zeros = [like.new_zeros(shape, dtype=dtype) for _, shape, dtype in self.seeded]
        given: dict[int, list[Tensor]] = {
            k: [] for k in self.reached if self.first <= k < self.last
        }
        found, totals = dict[Any, Tensor](), dict[int, Tensor]()
        with below_autograd():
            step = self._bind_backward(_true(like), *map(_canonical, tensors[self.last :]))
            for t in reversed(range(steps)):
                now = []
                for column, (place, *_), zero in zip(outer, self.seeded, zeros, strict=True):
                    later = found.get(place)  # a carried result has a seed from the next step too
                    if column is None:
                        now.append(zero if later is None else later)
                    else:
                        now.append(column[t] if later is None else column[t] + later)
                (gradients,) = step(*saved[t * each : (t + 1) * each], *now)
                found = dict(zip(self.reached, gradients, strict=True))
                for place, rows in given.items():
                    rows.append(found[place])
                if totals:
                    add_to_each([*totals.values()], [found[place] for place in totals])
                totals = totals or {k: found[k].clone() for k in self.reached if k >= self.last}
        found |= {k: torch.stack(v[::-1]).sum_to_size(tensors[k].shape) for k, v in given.items()}
        return [*(found | totals).values()]


def _kind(block: Tensor) -> tuple[torch.Size, torch.dtype]:
    return block.shape, block.dtype


def _true(like: Tensor) -> Tensor:
    return like.new_ones(1, dtype=torch.bool)


def _canonical(tensor: Tensor) -> Tensor:
    """Return a tensor with the strides that it was recorded with, even along axes of length 1."""
    return (
        tensor.contiguous().view(-1).view(tensor.shape) if tensor.ndim > 3 else tensor.contiguous()
    )


def _function(
    record: TapeRecorder,
    once: list[Call],
    fixed: set[int],
    taken: list[Any],
    calls: list[Call],
    results: list[list[View]],
) -> Callable[..., Any]:
    """Return a function of the ``intact`` flag and the held tensors, which returns a step.

    Args:
        record: The step and its gradient.
        once: The calls that fill the ``fixed`` blocks, which are the same at every step.
        fixed: Those blocks.
        taken: The blocks that the step takes.
        calls: What it does.
        results: What it returns.
    """
    source, read = Source(record.tape), views_in([[call[1:3] for call in calls], results])
    constant, once = hoisted(needed(once, [v.block for v in read])[0], {*record.tape.constants}, ())
    source.write(constant)
    source.line(f"def bind({''.join(f'v{k}, ' for k in [record.intact, *record.held])}):")
    source.indent = 1
    source.write(once)
    for view in read:
        if view.block in fixed:
            source.name(view)
    source.line(f"def step({''.join(f'v{k}, ' for k in taken)}):")
    source.indent = 2
    source.write(calls, [view.block for view in views_in(results)])
    source.line(f"return {source.expression(results)}")
    source.indent = 1
    source.line("return step")
    return source.compiled("bind")
