"""Record a step and its gradient on a tape, at the very sizes that it will be run at."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ...inspection.captured_tensors import Slices
from ...inspection.dependence import gradient_path
from ...numerics.collectives import recorded_by
from ...numerics.internals import unwatched
from ...numerics.randomness import private_generator
from ...numerics.tensors import Columns
from ..scanning.recorder import GuardedStandIns
from ..tracing.program import Unsupported
from .tape import Tape, View


class TapeRecorder:
    """Runs a step once while a ``Tape`` listens. It stands in for random draws and for checks.

    Args:
        step: A function of the carried tensors and a list of given ones, as ``Replay`` describes.
        carried: Examples of the carried tensors.
        given: Examples of the given ones, with gradients where they will have them.
        held: The other tensors that the step reads.
        slices: Which of those are slices of others.
        speculative: Whether to count on the conditions that the step asks about by ``speculate``.

    Attributes:
        carried: The names of the carried tensors.
        intact: The block of a flag that no operation reads. Fused kernels clear it on a fault.
        inputs: The blocks of the carried and the given tensors, and then of each draw of noise.
        draws: The shape of each draw.
        held: The blocks of the held tensors.
        outputs: Where each of the step's results lies.
        forward: How many of the tape's calls are the step's. The rest are its gradient's.
        seeds: For each result that has a gradient, the block in which that arrives.
        gradients: Where the gradient of each input or held block lies, if it has one.
    """

    one_particle, keeps_operations = False, True

    def __init__(
        self,
        step: Callable[[Columns, list[Tensor]], Columns],
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        slices: Slices,
        speculative: bool,
    ) -> None:
        self.speculative, self.carried = speculative, list(carried)
        self.tape, self.draws, self.like = Tape(), list[tuple[int, ...]](), given[0]
        self.generator, wanted = private_generator(self.like), torch.is_grad_enabled()
        before = {k: _copy(v, wanted and v.is_floating_point()) for k, v in carried.items()}
        now = [_copy(tensor, wanted and tensor.requires_grad) for tensor in given]
        stand_ins = GuardedStandIns(held, slices, self)
        sources = {
            self.tape.add(t.detach()): t for t in (*before.values(), *now, *stand_ins.tensors)
        }
        self.intact = self.tape.add(self.like.new_ones(1, dtype=torch.bool))
        split = len(before) + len(now)
        self.inputs, self.held = [*sources][:split], [*sources][split:]
        with self.tape, stand_ins, recorded_by(self):
            results = {name: value.contiguous() for name, value in step(before, now).items()}
        if self.tape.changed.intersection(sources):
            raise Unsupported("it changes one of its arguments, or a buffer, in place")
        self.outputs = {name: self.tape.view(value) for name, value in results.items()}
        self.forward, self.conditions = len(self.tape.calls), [*self.tape.conditions]
        self.seeds: dict[Any, int] = {}
        self.gradients: dict[int, View] = {}
        if roots := {name: value for name, value in results.items() if value.requires_grad}:
            self._differentiate(roots, {k: t for k, t in sources.items() if t.requires_grad})

    def _differentiate(self, roots: Columns, sources: dict[int, Tensor]) -> None:
        if any(gradient_path(root, [*sources.values()])[1] for root in roots.values()):
            raise Unsupported("it has a backward of its own, which may do what torch cannot see")
        seeds = [_copy(torch.ones_like(root), False) for root in roots.values()]
        self.seeds = dict(zip(roots, map(self.tape.add, seeds), strict=True))
        with self.tape:
            found: Any = torch.autograd.grad(
                [*roots.values()], [*sources.values()], seeds, allow_unused=True
            )
            found = [
                g if g is None or k in self.held else g.contiguous()
                for k, g in zip(sources, found, strict=True)
            ]
        self.gradients = {
            k: self.tape.view(g) for k, g in zip(sources, found, strict=True) if g is not None
        }

    def normal(self, shape: Sequence[int], varying: bool) -> Tensor:
        """Return the next standard normal draws, which the replay will be given."""
        with unwatched():
            device = self.like.device
            draws = torch.randn(shape, dtype=torch.float32, device=device, generator=self.generator)
            self.inputs.append(self.tape.add(draws.detach()))
        self.draws.append(tuple(shape))
        return draws

    def assume(self, holds: Tensor) -> None:
        """Hand the steps back to Python if a condition ever fails."""
        self.tape.conditions.append(self.tape.view(holds))

    def exactly(self) -> AbstractContextManager[Any]:
        """Return a context for a user's own formula. A tape rewrites none in any case."""
        return nullcontext()


def _copy(tensor: Tensor, differentiated: bool) -> Tensor:
    return (
        tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_(differentiated)
    )
