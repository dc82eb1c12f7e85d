"""The two ways to compile a kernel: with the user's function inside it, or around that function."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from ..inspection.captured_tensors import StandIns
from ..inspection.user_function import UserFunction
from ..numerics.tensors import moved_to
from ..numerics.user_code import surrounded
from .backends import Executor
from .kernel import Kernel, Rows, detoured
from .stage import Stage
from .tracing.program import TooLarge
from .tracing.trace import example_row, trace
from .tracing.tracer import Tracer

# Scalar operations per particle: of a function that is worth unrolling, of a kernel's matrix
# products if the function is not, and of any stage with its gradient. Compiling takes about a
# second for every 3,000.
_SMALL_FUNCTION, _SMALL_ALGEBRA, _STAGE = 8_000, 1_500, 60_000
_LARGEST_TABLE = 2**24


def is_small(function: UserFunction) -> bool:
    """Return whether a user's function is small and plain enough to unroll into a kernel."""
    held = sum([tensor.numel() for tensor in function.captured])
    return not function.opaque and function.work <= _SMALL_FUNCTION and held <= _LARGEST_TABLE


def is_network(function: UserFunction) -> bool:
    """Return whether a user's function has too many operations to unroll, as a network has."""
    return function.work > _SMALL_FUNCTION


def is_trained_network(function: UserFunction) -> bool:
    """Return whether a user's function is as large as a network, and has parameters as one has."""
    trained = [t.requires_grad or isinstance(t, torch.nn.Parameter) for t in function.sources]
    return is_network(function) and any(trained)


class Fused:
    """A kernel and the user's function as one pass. Functions of the same operations share it.

    Attributes:
        stages: The kernel; and after it, if it is to be repeated, the stage that does so.
    """

    def __init__(self, kernel: Kernel, rows: Sequence[Tensor], rolls: bool = False) -> None:
        if kernel.work > 4 * _STAGE:  # tracing would take many seconds to find that out
            raise TooLarge(f"its matrices take {kernel.work} products per particle")
        examples = list(map(example_row, rows))
        stand_ins = StandIns(kernel.user.captured, kernel.user.slices, "cpu")

        def work(tracer: Tracer) -> Rows:
            tracer.program.rolls = rolls

            @contextmanager
            def around() -> Iterator[None]:
                with stand_ins, tracer.exactly():
                    yield

            with surrounded(around):
                return kernel.function(*examples)

        traced = trace(work, examples, stand_ins.tensors, _STAGE)
        self.stages = [Stage(traced, len(rows), len(rows) + len(stand_ins.tensors))]
        if kernel.carried:
            self.stages.append(self.stages[0].repeated(kernel.carried))

    def __call__(
        self, user: UserFunction, rows: Sequence[Tensor], held: Sequence[Tensor], executor: Executor
    ) -> Rows:
        return self.stages[-1]([*rows, *moved_to(executor.device, held)], executor)

    def once(self) -> "Fused":
        """Return the route that runs the kernel a single time, even if it is to be repeated."""
        single = copy.copy(self)
        single.stages = self.stages[:1]
        return single


class _Reached(Exception):
    """Stops a kernel at a call whose results it has not been given."""


class _Replay:
    """Runs a kernel on what is known so far, up to its next call."""

    def __init__(self, answers: list[Rows]) -> None:
        self.answers = iter(answers)  # to each ``kept`` and ``outside``, in order
        self.kept: list[Rows] = []
        self.reached: tuple[Callable[..., Rows], Rows] | None = None

    def keep(self, rows: Rows) -> Rows:
        if (found := next(self.answers, None)) is None:
            self.kept.append(rows)
        return found or rows

    def call(self, call: Callable[..., Rows], rows: Rows) -> Rows:
        if (found := next(self.answers, None)) is None:
            self.reached = call if torch.is_grad_enabled() else torch.no_grad()(call), rows
            raise _Reached
        return found

    def run(self, kernel: Kernel, rows: Sequence[Tensor], _: Tracer) -> Rows:
        """Return the kernel's outputs, or else the call's arguments and what was kept."""
        with suppress(_Reached), detoured(self):
            return kernel.function(*rows)
        assert self.reached is not None
        return tuple(chain(self.reached[1], *self.kept))


class Split:
    """torch runs the user's function, and loops do the algebra between its calls.

    Each stage is the kernel up to its next call, as a function of the arguments and of the results
    of the calls before. It repeats what it needs of earlier stages, unless that was ``kept``. The
    code depends on sizes alone, so it serves every function of those sizes.
    """

    def __init__(self, kernel: Kernel, rows: Sequence[Tensor]) -> None:
        if kernel.work > _SMALL_ALGEBRA:
            raise TooLarge(f"its matrices take {kernel.work} products per particle")
        self.stages: list[Stage] = []
        self.calls: list[tuple[Callable[..., Rows], int]] = []  # and how many arguments each has
        examples, answers = list(map(example_row, rows)), list[Rows]()
        device = kernel.user.state.device
        while True:
            known, replay = [*examples, *chain(*answers)], _Replay(answers)
            traced = trace(partial(replay.run, kernel, examples), known, (), _STAGE)
            self.stages.append(Stage(traced, len(known), len(known)))
            if replay.reached is None:
                return
            call, arguments = replay.reached
            self.calls.append((call, len(arguments)))
            with torch.no_grad():
                found = call(kernel.user, *(row.detach().to(device) for row in arguments))
            answers += [tuple(map(example_row, answer)) for answer in (*replay.kept, found)]

    def __call__(
        self, user: UserFunction, rows: Sequence[Tensor], held: Sequence[Tensor], executor: Executor
    ) -> Rows:
        known = list(rows)
        for stage, (call, count) in zip(self.stages, self.calls, strict=False):
            outputs = stage(known, executor)
            known += *outputs[count:], *call(user, *outputs[:count])
        return self.stages[-1](known, executor)
