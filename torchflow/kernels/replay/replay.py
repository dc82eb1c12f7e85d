"""A recorded step, run for many steps in one call that autograd sees as one operation."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ...inspection.captured_tensors import Slices
from ...numerics.gradients import first_order_only
from ...numerics.internals import below_autograd, is_absent
from ...numerics.precision import full_precision
from ...numerics.randomness import padded
from ...numerics.tensors import Columns, surely
from ..faults import Fault
from ..stage import NO_SECOND
from .recorder import TapeRecorder
from .simplify import Merger, hoisted, map_views, needed
from .source import Source


class Replay:
    """Compiles ``step(carried, given)``, which returns named tensors, the carried among them.

    torch still does the arithmetic, on any device. What goes is the time between operations:
    Python, ``vmap``, ``Distribution`` objects, views, and autograd's graph. It serves tensors of
    the very shapes that it was recorded with. The arguments are those of ``TapeRecorder``.
    """

    def __init__(
        self,
        step: Callable[[Columns, list[Tensor]], Columns],
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        slices: Slices,
        hopeful: bool,
    ) -> None:
        record = TapeRecorder(step, carried, given, held, slices, hopeful)
        self.carried, self.given, self.draws = list(carried), len(given), record.draws
        self.names, self.seeded = list(record.outputs), list(record.seeds)
        sources = record.inputs[: len(carried) + len(given)] + record.held
        self.reached = [place for place, block in enumerate(sources) if block in record.gradients]
        self.bind = _functions_of(record, [sources[place] for place in self.reached])

    def build(self, backend: object) -> None:
        pass

    def noise_size(self, *_: int) -> int:
        """Return how many normal numbers a step takes."""
        return sum(padded(math.prod(shape)) for shape in self.draws)

    def __call__(
        self,
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        noise: Tensor,
        history: bool = True,
    ) -> Columns:
        """Return every step's results ``(T, ...)``, or raise ``Fault``.

        ``given`` has a leading axis of length T or 1, and ``noise`` a row for each step.
        """
        tensors = [*[carried[name] for name in self.carried], *given, *held]
        if self.reached and torch.is_grad_enabled():
            return dict(zip(self.names, _Replayed.apply(self, noise, *tensors), strict=True))
        with torch.no_grad():
            return dict(zip(self.names, self.values(noise, tensors, keep=False)[0], strict=True))

    def values(
        self, noise: Tensor, tensors: Sequence[Tensor], keep: bool
    ) -> tuple[list[Tensor], Any, list[Any]]:
        """Run the steps forward. Return their results, the backward step, and what that needs."""
        steps, first, last = len(noise), len(self.carried), len(self.carried) + self.given
        tensors = [_canonical(tensor) for tensor in tensors]
        columns = [x.unbind() * (steps if len(x) == 1 else 1) for x in tensors[first:last]]
        start = 0
        for shape in self.draws:
            size = math.prod(shape)
            columns.append(noise[:, start : start + size].view(steps, *shape).unbind())
            start += padded(size)
        state, places = tensors[:first], [self.names.index(name) for name in self.carried]
        rows, conditions, saved = [], [], []
        try:
            with below_autograd():
                forward, backward = self.bind(*tensors[last:])
                for row in zip(*columns, strict=True):
                    results, holds, kept = forward(*state, *row)
                    state = [results[place] for place in places]
                    rows.append(results)
                    conditions.append(holds)
                    saved += [kept] * keep
        except (RuntimeError, IndexError) as error:  # Python is to find it, or the fault before it
            raise Fault from error
        flags = [torch.stack(column).view(-1) for column in zip(*conditions, strict=True)]
        if flags and not (surely(holds := torch.cat(flags)) or holds.all()):
            raise Fault
        return [torch.stack(column) for column in zip(*rows, strict=True)], backward, saved

    def gradients(
        self, backward: Any, saved: list[Any], tensors: Sequence[Tensor], seeds: Any, zeros: Any
    ) -> list[Tensor | None]:
        """Run the steps backward, and return the gradient of each input tensor.

        Args:
            backward: The function for one step.
            saved: What each forward step kept for it.
            tensors: The carried, given and held tensors.
            seeds: The gradient of each ``seeded`` result, shape ``(T, ...)``; None for zero.
            zeros: Zeros in the shape of one step's such result.
        """
        first, last = len(self.carried), len(self.carried) + self.given
        outer = [seed if seed is None else _canonical(seed).unbind() for seed in seeds]
        inner = [self.carried.index(k) if k in self.carried else None for k in self.seeded]
        found: dict[Any, Tensor] = {}
        given: dict[int, list[Tensor]] = {k: [] for k in self.reached if first <= k < last}
        totals: dict[int, Tensor] = {}
        for t in reversed(range(len(saved))):
            now = []
            for column, place, zero in zip(outer, inner, zeros, strict=True):
                later = found.get(place)  # a carried result has a seed from the next step too
                if column is None:
                    now.append(zero if later is None else later)
                else:
                    now.append(column[t] if later is None else column[t] + later)
            found = dict(zip(self.reached, backward(*saved[t], *now), strict=True))
            for place, rows in given.items():
                rows.append(found[place])
            for place, total in totals.items():
                total.add_(found[place])
            totals = totals or {k: found[k].clone() for k in self.reached if k >= last}
        found |= {k: torch.stack(v[::-1]).sum_to_size(tensors[k].shape) for k, v in given.items()}
        return [*map((found | totals).get, range(len(tensors)))]


def _canonical(tensor: Tensor) -> Tensor:
    """Return a tensor with the strides that it was recorded with, even along axes of length 1."""
    return (
        tensor.contiguous().view(-1).view(tensor.shape) if tensor.ndim > 3 else tensor.contiguous()
    )


def _functions_of(record: TapeRecorder, sources: list[int]) -> Callable[..., Any]:
    """Return a function of the held tensors, which returns a forward and a backward step."""
    tape, merger = record.tape, Merger(record.tape)
    forward, backward = (
        merger.merged(tape.calls[part])
        for part in (slice(record.forward), slice(record.forward, None))
    )
    outputs, gradients = (
        [*map(merger.view, views)]
        for views in (record.outputs.values(), [record.gradients[k] for k in sources])
    )
    conditions = [merger.view(view) for view in record.conditions]
    backward, read_back = needed(backward, [view.block for view in gradients])
    forward, _ = needed(forward, read_back.union(view.block for view in outputs + conditions))
    fixed = {*record.held, *tape.constants}
    once, forward = hoisted(forward, fixed, tape.changed)
    also_once, backward = hoisted(backward, fixed, tape.changed)
    saved = [k for k in chain(record.inputs, *(c.results for c in forward)) if k in read_back]

    def listed(names: Any) -> str:
        return "".join(f"{name}, " for name in names)

    def blocks(numbers: Any) -> str:
        return listed(f"v{number}" for number in numbers)

    source = Source(tape)
    source.line(f"def bind({blocks(record.held)}):")
    source.indent = 1
    source.write(once + also_once)
    map_views(
        lambda view: view.block in fixed and source.name(view), [c[1:3] for c in forward + backward]
    )
    steady = source.views
    source.line(f"def forward({blocks(record.inputs)}):")
    source.indent, source.views = 2, dict(steady)
    source.write(forward, [*saved, *(view.block for view in outputs + conditions)])
    flat = dict.fromkeys(map(source.name, conditions))
    source.line(
        f"return ({listed(map(source.name, outputs))}), ({listed(flat)}), ({blocks(saved)})"
    )
    source.indent = 1
    source.line(f"def backward({blocks([*saved, *record.seeds.values()])}):")
    source.indent, source.views = 2, dict(steady)
    source.write(backward, [view.block for view in gradients])
    source.line(f"return ({listed(map(source.name, gradients))})")
    source.indent = 1
    source.line("return forward, backward")
    return source.compiled("bind")


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, replay: Replay, noise: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        results, ctx.step_back, saved = replay.values(noise, tensors, keep=True)
        named = dict(zip(replay.names, results, strict=True))
        ctx.replay, ctx.sizes = replay, (len(tensors), len(saved))
        ctx.zeros = [named[name].new_zeros(named[name].shape[1:]) for name in replay.seeded]
        ctx.save_for_backward(*tensors, *chain(*saved))  # autograd frees them once they have served
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[v for k, v in named.items() if k not in replay.seeded])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Tensor | None, ...]:
        (count, steps), replay, everything = ctx.sizes, ctx.replay, ctx.saved_tensors
        tensors = everything[:count]
        kept = everything[count:]
        each = (len(everything) - count) // steps
        saved = [kept[t * each : (t + 1) * each] for t in range(steps)]
        named = {
            k: s
            for k, s in zip(replay.names, seeds, strict=True)
            if s is not None and not is_absent(s)
        }
        with torch.no_grad(), full_precision(tensors[0].device), below_autograd():
            found = replay.gradients(
                ctx.step_back, saved, tensors, [*map(named.get, replay.seeded)], ctx.zeros
            )
        return None, None, *first_order_only(found, [*tensors, *seeds], NO_SECOND)
