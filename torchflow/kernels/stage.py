"""A traced function as compiled code that autograd can differentiate once.

The gradient is a second loop that recomputes the function, so only the arguments are kept.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.gradients import first_order_only
from ..numerics.internals import is_absent
from .backends import Backend, Loop
from .faults import Fault
from .kernel import Rows
from .native.repeat import Repeat
from .tracing.trace import Trace

NO_SECOND = "Second derivatives need eager mode. Use a filter on which compile() was not called."


class Stage:
    """A compiled function. Its first ``rows`` arguments have P rows or one; the rest are shared."""

    forward: Loop | None
    backward: Loop | None

    def __init__(self, traced: Trace, rows: int, arguments: int, backend: Backend) -> None:
        self.sources, self.seeded, self.reached = traced.sources, traced.seeded, traced.reached
        self.rows, self.arguments, self.device = rows, arguments, backend.device
        self.outputs = [(output.shape[1:], output.dtype) for output in traced.forward.outputs]
        program = traced.forward.program
        self.kinds = [(program.size_of(k), program.input_dtypes[k]) for k in range(arguments)]
        self.forward = backend.loop(traced.forward) if self.outputs else None
        self.backward = backend.loop(traced.backward) if traced.backward else None
        self.loops = [loop for loop in (self.forward, self.backward) if loop]
        read = {k for loop in self.loops for k in loop.reads if k < arguments}
        self.used = sorted(read.union(self.reached))

    def finish(self) -> None:
        """Wait until the stage's loops are built."""
        for loop in self.loops:
            loop.finish()

    def repeat(self, carried: int) -> None:
        """From now on run each row until it is done, as ``Kernel.carried`` describes."""
        assert self.sources == list(range(self.arguments, self.arguments + carried + 1))
        forward = Repeat(self, carried, backward=False)
        backward = self.backward and Repeat(self, carried, backward=True)
        self.forward, self.backward = forward, backward  # only now: both are made of the old loops
        self.used, self.sources = list(range(self.arguments)), self.sources[:-1]
        self.outputs, self.seeded = self.outputs[1:], [output - 1 for output in self.seeded]

    def __call__(self, arguments: Sequence[Tensor]) -> Rows:
        used = [arguments[k] for k in self.used]
        if self.backward and any(arguments[k].requires_grad for k in self.reached):
            found = [*arguments, *_Differentiated.apply(self, *used)]
        else:
            found = [*arguments, *self.values(used)]
        return tuple([found[source] for source in self.sources])

    def count(self, given: dict[int, Tensor]) -> int:
        """Return the number of rows among the given arguments."""
        return max([tensor.shape[0] for k, tensor in given.items() if k < self.rows], default=1)

    def values(self, used: Sequence[Tensor]) -> list[Tensor]:
        """Return the outputs of the forward loop."""
        if self.forward is None:
            return []
        given = dict(zip(self.used, used, strict=True))
        count = self.count(given)
        outputs = [torch.empty((count, *s), dtype=t, device=self.device) for s, t in self.outputs]
        inputs = [given[k] for k in self.forward.reads]
        if not self.forward(count, inputs, outputs, [False] * len(outputs)):
            raise Fault
        return outputs

    def gradients(
        self, used: Sequence[Tensor], cotangents: Sequence[Any], wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        """Return the gradient of each used argument."""
        assert self.backward is not None
        given = dict(zip(self.used, used, strict=True))
        needed = dict(zip(self.used, wanted, strict=True))
        count = self.count(given)
        for k, index in enumerate(self.seeded, self.arguments):
            seed, (shape, dtype) = cotangents[index], self.outputs[index]
            absent = seed is None or is_absent(seed)
            given[k] = torch.zeros(shape, dtype=dtype, device=self.device) if absent else seed
        found = {k: given[k].new_empty(given[k].shape) if needed[k] else None for k in self.reached}
        summed = [k >= self.rows or given[k].shape[0] < count for k in self.reached]
        self.backward(count, [given[k] for k in self.backward.reads], [*found.values()], summed)
        return [found.get(k) for k in self.used]


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stage: Stage, *used: Tensor) -> Rows:
        ctx.stage, outputs = stage, stage.values(used)
        ctx.save_for_backward(*used)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[o for k, o in enumerate(outputs) if k not in stage.seeded])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        used = ctx.saved_tensors
        found = ctx.stage.gradients(used, cotangents, ctx.needs_input_grad[1:])
        return None, *first_order_only(found, [*used, *cotangents], NO_SECOND)
