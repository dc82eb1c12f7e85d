"""Record a step as it runs on one particle of one sequence.

In a backward pass, the gradient of a number that the particles share is kept in parts, one for each
particle, whose sum is the whole. So autograd's own formulas hold for them, though it sees only one.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...inspection.captured_tensors import Slices, StandIns
from ...numerics.collectives import CannotRecord, recorded_by
from ...numerics.internals import CHECKS, is_absent, is_validation, unwatched
from ..schedule import Buffer, Work
from ..tracing.program import ZERO
from ..tracing.rules.matrices import FEWEST_ROLLED
from ..tracing.tracer import Tracer
from ..tracing.values import Values
from .scheduler import Scheduler

_MOST_OPERATIONS = 20_000
_MANY_SHARED = 32
_MOST_FROZEN = 1024  # entries


class GuardedStandIns(StandIns):
    """Swaps held tensors for their copies, and catches Python that reads a tensor's entries."""

    def __init__(
        self, held: Sequence[Tensor], slices: Slices, recorder: Any, device: str | None = None
    ) -> None:
        super().__init__(held, slices, device)
        self.active, self.recorder = True, recorder

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self.active:
            return op(*args, **(kwargs or {}))
        if op in CHECKS and is_validation():
            self.recorder.assume(args[0])
            return True
        if op in (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.item, Tensor.__bool__):
            raise CannotRecord("the step reads a tensor's entries in Python")
        return super().__torch_function__(op, types, args, kwargs)


class Recorder:
    """Records a step. It stands in for ``numerics.collectives``, random draws and kernels.

    It works on copies on the CPU and builds nothing, so every device gets the same schedule.

    Args:
        held: The tensors that the step reads without being given them.
        slices: Which of those are slices of others.
        one_particle: Whether the step is shown one particle for all. Otherwise any particles that
            it has are ordinary axes of its sequence's tensors, and are unrolled.
        over_batch: Whether the rows of its loops are to be sequences.
        frozen: Whether the held tensors will never change. Small ones then become constants, and so
            do sparse ones, whose zeros cost nothing.

    Attributes:
        draws: How many normal numbers each draw has, and whether for each particle.
    """

    keeps_operations = speculative = False  # as a ``TapeRecorder`` may
    device = torch.device("cpu")

    def __init__(
        self,
        held: Sequence[Tensor],
        slices: Slices,
        one_particle: bool,
        over_batch: bool,
        frozen: bool,
    ) -> None:
        self.one_particle, self.tracer = one_particle, Tracer(_MOST_OPERATIONS)
        self.stand_ins = GuardedStandIns(held, slices, self, "cpu")
        self.scheduler = Scheduler(self.tracer.program, over_batch)
        self.draws: list[tuple[int, bool]] = []
        for index, tensor in enumerate(self.stand_ins.tensors):
            self.scheduler.program.tables.add(self.given(tensor, ("held", index)))
            if frozen and tensor.numel() <= _MOST_FROZEN and tensor.count_nonzero() < FEWEST_ROLLED:
                self.tracer.assign(tensor, self.tracer.constants(tensor).ids)
        self.frozen = self.tracer.program.rolls = frozen
        self.exactly = self.tracer.exactly
        self._count = torch.ones((), dtype=torch.int64, device="cpu")
        self._numbering = torch.zeros(1, dtype=torch.int64, device="cpu")
        self.given(self._count, "count")
        self.given(self._numbering, "numbering", varying=True)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the operations that run inside this context."""
        with self.tracer, self.stand_ins, recorded_by(self):
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the operations that run inside this context out of the record."""
        self.stand_ins.active = False
        try:
            with unwatched(), recorded_by(None):
                yield
        finally:
            self.stand_ins.active = True

    def given(self, tensor: Tensor, name: Hashable, varying: bool = False) -> int:
        """Take a tensor as an input of the step."""
        number = self.scheduler.add(Buffer(tensor.numel(), tensor.dtype, varying, 0, name))
        self.tracer.assign(tensor, self.scheduler.values_in(number))
        return number

    def stored(self, tensor: Tensor, **options: Any) -> int:
        """Return a buffer that holds a tensor."""
        values = self.tracer.values(tensor).ids.ravel().tolist()
        return self.scheduler.write(values, tensor.dtype, **options)

    def own(self, held: Sequence[Tensor]) -> list[Tensor]:
        """Return the stand-ins for some held tensors."""
        if not all(id(tensor) in self.stand_ins.copies for tensor in held):
            raise CannotRecord("a function reads a tensor that the model does not list")
        return [self.stand_ins.copies[id(tensor)] for tensor in held]

    def are_mostly_shared(self, rows: Sequence[Tensor]) -> bool:
        """Return whether one particle's arguments repeat many numbers of the sequence's."""
        if not self.one_particle or len(rows[0]) != 1:
            return False
        values = [v for row in rows for v in self.tracer.values(row).ids.ravel().tolist()]
        shared = sum(not self.scheduler.traits([value])[1] for value in values)
        return _MANY_SHARED <= shared < len(values)

    def vary(self, rows: Sequence[Tensor]) -> bool:
        """Return whether any of some tensors differs between the particles."""
        return any(
            self.scheduler.traits(self.tracer.values(x).ids.ravel().tolist())[1] for x in rows
        )

    def count(self, dtype: torch.dtype) -> Tensor:
        """Return the number of particles, as a value that compiled code reads when it runs."""
        return self._count.to(dtype)

    def numbering(self) -> Tensor:
        """Return the particle's index."""
        return self._numbering

    def normal(self, shape: Sequence[int], varying: bool) -> Tensor:
        """Return the next standard normal draws."""
        varying &= self.one_particle
        draws = torch.full(shape, 0.5, dtype=torch.float32, device="cpu")
        self.given(draws, ("noise", len(self.draws)), varying)
        self.draws.append((draws.numel(), varying))
        return draws

    def assume(self, holds: Tensor) -> None:
        """Hand the steps back to Python if a condition ever fails."""
        (~self.tracer.values(holds)).is_fault()

    def total(self, values: Tensor) -> Tensor:
        """Return the sum over the particles."""
        return _Total.apply(self, values)

    def peak(self, values: Tensor) -> Tensor:
        """Return the greatest of one number for each particle."""
        return self._across("peak", [values], values.clone(), combined=True)

    def search(self, weights: Tensor, positions: Tensor) -> Tensor:
        """Return the particle at each position in the weights' distribution."""
        found = torch.zeros_like(positions, dtype=torch.int64)
        return self._across("search", [weights.detach().double(), positions.double()], found)

    def take(self, values: Tensor, indices: Tensor) -> Tensor:
        """Return the values of the particles that ``indices`` names."""
        return _Take.apply(self, values, indices)

    def spread(self, values: Tensor, indices: Tensor) -> Tensor:
        """Return the sum of the values whose ``indices`` name the particle. It has no gradient."""
        return self._across("spread", [values, indices], values.detach().clone())

    def unless(self, done: Tensor, work: Callable[..., Any], rows: Sequence[Tensor]) -> Any:
        """Return what ``work`` does, with its loops skipped if every particle is done."""
        left = self._sum((~done).double())
        self.scheduler.guard = self.stored(left)
        found = work(*rows)
        self.scheduler.guard = None
        return [torch.where(left > 0, new, old) for new, old in zip(found, rows, strict=True)]

    def run(self, work: Work, rows: int, inputs: Any, outputs: Any, summed: Any) -> bool:
        """Note a kernel's work in place of doing it. Outputs that are None are not wanted."""
        with self.paused():
            for output, kind in zip(outputs, work.outputs, strict=True):
                if output is not None and kind.example is not None and not is_absent(kind.example):
                    output.copy_(kind.example)
        results = [
            (0, torch.bool, one) if output is None else (output.numel(), output.dtype, one)
            for output, one in zip(outputs, summed, strict=True)
        ]
        step = self.scheduler.do(work, [self.stored(tensor) for tensor in inputs], results)
        if rows > 1:
            if step.varying:
                raise CannotRecord("a function is evaluated several times for each particle")
            step.rows = rows
        for output, number, one in zip(outputs, step.writes, summed, strict=True):
            if output is not None:
                found = Values(
                    self.scheduler.program, self.scheduler.values_in(number), output.dtype
                )
                if one and step.varying:  # a whole gradient, which is to be in parts
                    found = found / self.tracer.values(self._count).to(output.dtype)
                self.tracer.assign(output, found.ids)
        return True

    def _across(
        self, work: str, reads: list[Tensor], like: Tensor, combined: bool = False
    ) -> Tensor:
        """Record work across the particles. A second read of K > 1 entries asks for K results."""
        few = reads[1].numel() if reads[1:] and reads[1].numel() > 1 else 0
        numbers = [self.stored(x, varying=not (k and few)) for k, x in enumerate(reads)]
        step = self.scheduler.do(work, numbers, [(like.numel(), like.dtype, combined or few > 0)])
        self.tracer.assign(like, self.scheduler.values_in(step.writes[0]))
        step.rows = few
        return like

    def _sum(self, values: Tensor) -> Tensor:
        """Record a sum over the particles. Equal entries are added up once, and zeros never."""
        distinct, places = np.unique(self.tracer.values(values).ids, return_inverse=True)
        if some := distinct[distinct != ZERO].tolist():
            number = self.scheduler.write(some, values.dtype, summed=True)
            distinct[distinct != ZERO] = self.scheduler.values_in(number)
        self.tracer.assign(summed := values.clone(), distinct[places])
        return summed


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recorder: Recorder, values: Tensor) -> Tensor:
        ctx.recorder = recorder
        return recorder._sum(values)

    @staticmethod
    def backward(ctx: Any, parts: Tensor) -> tuple[None, Tensor]:
        return None, ctx.recorder._sum(parts)


class _Take(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recorder: Recorder, values: Tensor, indices: Tensor) -> Tensor:
        ctx.recorder, ctx.indices = recorder, indices
        like = torch.cat([values] * indices.shape[1], 1)
        return recorder._across("take", [values, indices], like)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.recorder.spread(gradient, ctx.indices), None
