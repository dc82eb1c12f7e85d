"""A recorded step, run for many steps in one call that autograd sees as one operation."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ...numerics.errors import pass_on_memory_error
from ...numerics.gradients import are_zero, first_order_only
from ...numerics.internals import is_absent
from ...numerics.precision import full_precision
from ...numerics.randomness import padded
from ...numerics.tensors import Columns, surely
from ..backends import Backend
from ..cuda.machines import machine_for
from ..faults import Fault
from ..first_use import compare
from ..native.toolchain import BuildError
from ..stage import NO_SECOND
from .cuda_fusion import CudaFusion
from .graphs import GraphedSteps
from .native_fusion import NativeFusion
from .recorder import TapeRecorder
from .steps import Steps

_MOST_FUSED = 4_000  # operations, on a CPU. Fusing takes a millisecond or two for each.


class Replay:
    """Compiles ``step(carried, given)``, which returns named tensors, the carried among them.

    torch still does the arithmetic, on any device. What goes is the time between operations:
    Python, ``vmap``, ``Distribution`` objects, views, and autograd's graph. It serves tensors of
    the very shapes that it was recorded with.

    Attributes:
        most_steps: How many a call should take.
    """

    def __init__(self, record: TapeRecorder) -> None:
        self.carried, self.draws = record.carried, record.draws
        self.names, self.seeded = list(record.outputs), list(record.seeds)
        self.steps: Any = Steps(record)
        self.reached, self.most_steps = self.steps.reached, sys.maxsize

    def accelerate(self, record: TapeRecorder, backend: Backend) -> None:
        """Go over to fused kernels and, on a GPU, to graphs. After an error, it has not."""
        if backend.native:
            if len(record.tape.calls) > _MOST_FUSED:
                return
            with suppress(BuildError):  # a tape needs no compiler
                backend.require()
                fusion = NativeFusion(record.tape, record.intact, record.like.dtype)
                _compare(fused := Steps(record, fusion), self.steps, record, self.noise_size())
                self.steps = fused
            return
        machine = machine_for(backend.device)
        fused = Steps(record, CudaFusion(record.tape, record.intact, machine))
        _compare(fused, self.steps, record, self.noise_size())
        self.steps, graphed = fused, GraphedSteps(fused, machine)
        # A graph would keep for good what it has once read from the host.
        if graphed.most_steps and all(x.device == backend.device for x in record.tape.blocks):
            self.steps, self.most_steps = graphed, graphed.most_steps

    def noise_size(self) -> int:
        """Return how many normal numbers a step takes."""
        return sum(padded(math.prod(shape)) for shape in self.draws)

    def __call__(
        self,
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        noise: Tensor,
    ) -> Columns:
        """Return every step's results ``(T, ...)``, or raise ``Fault``.

        ``given`` has a leading axis of length T or 1, and ``noise`` a row for each step.
        """
        tensors = [*[carried[name] for name in self.carried], *given, *held]
        return self._several(tensors, noise)

    def once(self, tensors: list[Tensor], noise: Tensor) -> Columns:
        """Return one step's results, given all its tensors in a row. Only the given have a T."""
        if isinstance(self.steps, Steps) and not (self.reached and torch.is_grad_enabled()):
            given = slice(self.steps.first, self.steps.last)
            tensors[given] = [tensor[0] for tensor in tensors[given]]
            return dict(zip(self.names, _checked(self.steps.alone, noise, tensors)[0], strict=True))
        return {name: v.squeeze(0) for name, v in self._several(tensors, noise[None]).items()}

    def _several(self, tensors: Sequence[Tensor], noise: Tensor) -> Columns:
        if self.reached and torch.is_grad_enabled():
            return dict(zip(self.names, _Replayed.apply(self, noise, *tensors), strict=True))
        with torch.no_grad():
            return dict(zip(self.names, self.values(noise, tensors, keep=False)[0], strict=True))

    def values(
        self, noise: Tensor, tensors: Sequence[Tensor], keep: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Run the steps forward. Return their results, and what their gradient needs."""
        results, _, saved = _checked(self.steps.forward, noise, tensors, keep)
        return results, saved


def _checked(steps: Callable[..., Any], *arguments: Any) -> Any:
    """Return what some steps do, or raise ``Fault`` unless the flags that come second are true."""
    try:
        found = steps(*arguments)
    except (RuntimeError, IndexError) as error:  # Python is to find it, or the fault before it
        pass_on_memory_error(error)
        raise Fault from error
    if not (surely(found[1]) or found[1].all()):
        raise Fault
    return found


def _compare(fused: Steps, plain: Steps, record: TapeRecorder, noise_size: int) -> None:
    """Raise ``Mismatch`` unless the two agree on the recorded step, forward and back."""
    blocks = record.tape.blocks
    tensors = [blocks[k] for k in record.inputs[: plain.first]]
    tensors += [blocks[k][None] for k in record.inputs[plain.first : plain.last]]
    tensors += [blocks[k] for k in record.held]
    device = tensors[plain.first].device
    noise = torch.randn(
        1, noise_size, dtype=torch.float32, device=device, generator=record.generator
    )
    seeds = [
        blocks[k].flatten().cumsum(0).cos().view(1, *blocks[k].shape) for k in record.seeds.values()
    ]

    def outcome(steps: Steps) -> Columns:
        results, _, saved = steps.forward(noise, tensors, True)
        found = {f"value of {name}": x for name, x in zip(record.outputs, results, strict=True)}
        found |= {
            f"gradient {k}": x for k, x in enumerate(steps.backward(1, tensors, saved, seeds))
        }
        found.pop("value of compensation", None)  # it is nothing but rounding
        return {name: value.reshape(1, -1) for name, value in found.items()}

    with torch.no_grad():
        compare(outcome(fused), outcome(plain), lambda: outcome(plain), "fused operations")


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, replay: Replay, noise: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        results, saved = replay.values(noise, tensors, keep=True)
        named = dict(zip(replay.names, results, strict=True))
        ctx.replay, ctx.sizes = replay, (len(tensors), len(noise))
        ctx.save_for_backward(*tensors, *saved)  # autograd frees them once they have served
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[v for k, v in named.items() if k not in replay.seeded])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Tensor | None, ...]:
        if are_zero(seeds):
            return (None,) * len(ctx.needs_input_grad)
        (count, steps), replay, everything = ctx.sizes, ctx.replay, ctx.saved_tensors
        tensors, saved = everything[:count], everything[count:]
        named = {
            k: s
            for k, s in zip(replay.names, seeds, strict=True)
            if s is not None and not is_absent(s)
        }
        with torch.no_grad(), full_precision(tensors[0].device):
            found = replay.steps.backward(steps, tensors, saved, [*map(named.get, replay.seeded)])
        gradients = [*map(dict(zip(replay.reached, found, strict=True)).get, range(count))]
        return None, None, *first_order_only(gradients, [*tensors, *seeds], NO_SECOND)
