"""The two ways to compile a kernel: with the user's function inside it, or around that function."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..inspection.held import StandIns
from ..inspection.user_function import UserFunction, surrounded
from .kernel import Kernel, Rows, detoured
from .stage import Stage
from .tracing.trace import example_row, trace
from .tracing.tracer import Tracer

# Scalar operations per particle: of a function that is worth unrolling, of a kernel with the
# function's derivatives and its own gradient, and of the library's algebra between two calls.
_SMALL_FUNCTION, _FUSED_KERNEL, _STAGE = 1_000, 30_000, 40_000
_LARGEST_TABLE = 2**24


def is_small(function: UserFunction) -> bool:
    """Return whether a function is one to unroll."""
    held = sum([tensor.numel() for tensor in function.captured])
    return not function.opaque and function.work <= _SMALL_FUNCTION and held <= _LARGEST_TABLE


class Fused:
    """One loop does it all. It serves every function that has the same operations."""

    def __init__(self, kernel: Kernel, rows: Sequence[Tensor]) -> None:
        examples = list(map(example_row, rows))
        stand_ins = StandIns(kernel.user.captured, kernel.user.slices)

        def work(tracer: Tracer) -> Rows:
            @contextmanager
            def around() -> Iterator[None]:
                with stand_ins, tracer.exactly():
                    yield

            with surrounded(around):
                return kernel.function(*examples)

        traced = trace(work, examples, stand_ins.tensors, _FUSED_KERNEL)
        self.stages = [Stage(traced, len(rows), len(rows) + len(stand_ins.tensors))]

    def __call__(self, user: UserFunction, rows: Sequence[Tensor], held: Sequence[Tensor]) -> Rows:
        return self.stages[0]([*rows, *held])


class _Reached(Exception):
    """Stops a kernel at a call whose results it has not been given."""


class Split:
    """torch runs the user's function, and loops do the algebra between its calls.

    Each stage is the kernel up to its next call, as a function of the arguments and of the results
    of the calls before. It repeats what it needs of earlier stages. The code depends on sizes
    alone, so it serves every function of those sizes.
    """

    def __init__(self, kernel: Kernel, rows: Sequence[Tensor]) -> None:
        self.stages: list[Stage] = []
        self.calls: list[Callable[..., Rows]] = []
        known, results = list(map(example_row, rows)), []
        while True:
            traced_call = self._add_stage(kernel, known, results)
            if traced_call is None:
                return
            with torch.no_grad():
                found = self.calls[-1](kernel.user, *(row.detach() for row in traced_call))
            results.append(tuple(map(example_row, found)))

    def _add_stage(self, kernel: Kernel, rows: list[Tensor], results: list[Rows]) -> Rows | None:
        """Trace one more stage. Return the arguments of the call that ends it, if one does."""
        answers, reached = iter(results), []

        def answer(call: Callable[..., Rows], arguments: Rows) -> Rows:
            if (found := next(answers, None)) is None:
                self.calls.append(call)
                reached.append(arguments)
                raise _Reached
            return found

        def work(_: Tracer) -> Rows:
            try:
                with detoured(answer):
                    return kernel.function(*rows)
            except _Reached:
                return reached[0]

        known = [*rows, *(row for found in results for row in found)]
        self.stages.append(Stage(trace(work, known, (), _STAGE), len(known), len(known)))
        return reached[0] if reached else None

    def __call__(self, user: UserFunction, rows: Sequence[Tensor], held: Sequence[Tensor]) -> Rows:
        known = list(rows)
        for stage, call in zip(self.stages, self.calls, strict=False):
            known += call(user, *stage(known))
        return self.stages[-1](known)
