"""A traced function that autograd can differentiate once, whichever back end runs it.

The gradient is a second pass that recomputes the function, so only the arguments are kept.
"""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.gradients import are_zero, first_order_only
from ..numerics.internals import is_absent
from .backends import Executor
from .faults import Fault
from .kernel import Rows
from .schedule import Repeat, Work
from .tracing.trace import Trace

NO_SECOND = "Second derivatives need eager mode. Call compile('eager'), or never call compile."


class Stage:
    """A traced function. Its first ``rows`` arguments have P rows or one; the rest are shared."""

    forward: Work | None
    backward: Work | None

    def __init__(self, traced: Trace, rows: int, arguments: int) -> None:
        self.sources, self.seeded, self.reached = traced.sources, traced.seeded, traced.reached
        self.traced, self.rows, self.arguments = traced, rows, arguments
        self.outputs = [(output.shape[1:], output.dtype) for output in traced.forward.outputs]
        self.forward, self.backward = traced.forward if self.outputs else None, traced.backward
        read = {k for work in self.works for k in work.reads if k < arguments}
        self.used = sorted(read.union(self.reached))

    @property
    def works(self) -> list[Work]:
        """What a back end must build to run the stage."""
        return [work for work in (self.forward, self.backward) if work]

    def repeated(self, carried: int) -> "Stage":
        """Return the stage that runs each row until it is done, as ``Kernel.carried`` describes."""
        assert self.sources == list(range(self.arguments, self.arguments + carried + 1))
        forward, backward, first = self.traced.forward, self.traced.backward, self.rows - carried
        program, stage = forward.program, copy.copy(self)
        kinds = [(program.size_of(k), program.input_dtypes[k]) for k in range(self.arguments)]
        stage.used, stage.sources = list(range(self.arguments)), self.sources[:-1]
        stage.outputs, stage.seeded = self.outputs[1:], [output - 1 for output in self.seeded]
        rest = kinds, range(first, self.rows), [first + k for k in stage.seeded], self.reached
        stage.forward = Repeat(forward, None, *rest)
        stage.backward = backward and Repeat(forward, backward, *rest)
        return stage

    def __call__(self, arguments: Sequence[Tensor], executor: Executor) -> Rows:
        used = [arguments[k] for k in self.used]
        if self.backward and any(arguments[k].requires_grad for k in self.reached):
            found = [*arguments, *_Differentiated.apply(self, executor, *used)]
        else:
            found = [*arguments, *self.values(used, executor)]
        return tuple([found[source] for source in self.sources])

    def count(self, given: dict[int, Tensor]) -> int:
        """Return the number of rows among the given arguments."""
        return max([tensor.shape[0] for k, tensor in given.items() if k < self.rows], default=1)

    def values(self, used: Sequence[Tensor], executor: Executor) -> list[Tensor]:
        """Return the outputs of the forward pass."""
        if self.forward is None:
            return []
        given = dict(zip(self.used, used, strict=True))
        count, device = self.count(given), executor.device
        outputs = [torch.empty((count, *s), dtype=t, device=device) for s, t in self.outputs]
        inputs = [given[k] for k in self.forward.reads]
        if not executor.run(self.forward, count, inputs, outputs, [False] * len(outputs)):
            raise Fault
        return outputs

    def gradients(
        self,
        used: Sequence[Tensor],
        cotangents: Sequence[Any],
        wanted: Sequence[bool],
        executor: Executor,
    ) -> list[Tensor | None]:
        """Return the gradient of each used argument."""
        assert self.backward is not None
        given = dict(zip(self.used, used, strict=True))
        needed = dict(zip(self.used, wanted, strict=True))
        count = self.count(given)
        for k, index in enumerate(self.seeded, self.arguments):
            seed, (shape, dtype) = cotangents[index], self.outputs[index]
            absent = seed is None or is_absent(seed)
            given[k] = torch.zeros(shape, dtype=dtype, device=executor.device) if absent else seed
        found = {k: given[k].new_empty(given[k].shape) if needed[k] else None for k in self.reached}
        summed = [k >= self.rows or given[k].shape[0] < count for k in self.reached]
        inputs = [given[k] for k in self.backward.reads]
        executor.run(self.backward, count, inputs, [*found.values()], summed)
        return [found.get(k) for k in self.used]


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stage: Stage, executor: Executor, *used: Tensor) -> Rows:
        ctx.stage, ctx.executor, outputs = stage, executor, stage.values(used, executor)
        ctx.save_for_backward(*used)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[o for k, o in enumerate(outputs) if k not in stage.seeded])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if are_zero(cotangents):
            return (None,) * len(ctx.needs_input_grad)
        used = ctx.saved_tensors
        found = ctx.stage.gradients(used, cotangents, ctx.needs_input_grad[2:], ctx.executor)
        return None, None, *first_order_only(found, [*used, *cotangents], NO_SECOND)
