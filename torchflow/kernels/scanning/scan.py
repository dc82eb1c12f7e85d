"""A step that is recorded once as scalars, with its gradient, to be run many times."""

from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ...inspection.captured_tensors import Slices
from ...numerics.collectives import recorded_by
from ...numerics.randomness import padded
from ...numerics.tensors import Columns
from ...numerics.user_code import surrounded
from ..backends import Backend
from ..schedule import Schedule, Sequencer
from ..tracing.trace import example_row
from .recorder import Recorder

Key = tuple[str, Any]  # "before", "given" or "held", and a name or number

_MOST_UNROLLED = 48_000  # operations, with those of the gradient
_MOST_EXPORTED = 200_000


class Scan:
    """Records ``step(carried, given)``, which returns named tensors, the carried among them.

    Once a back end has built it, a ``Launch`` runs it.

    Args:
        step: It treats particles alike, apart from what it does through ``numerics.collectives``.
        carried: Examples for one sequence and one particle; none for a first step.
        given: Examples of what each step is given for a sequence.
        held: What else it reads.
        slices: Which of those are slices of others.
        varying: The names of what has a particles' axis. There may be none.
        over_batch: Whether each SIMD lane or GPU thread has its own sequence, and no particles.
        unrolled: Whether its kernels become one loop, so that no value goes through memory.
        frozen: Whether what it holds will never change, as in an export.

    Attributes:
        kinds: Each result's shape and dtype, for one sequence or particle; ``carried`` likewise.
        schedules: The step and, if it has one, its gradient, until they are built.
        seeded: The results that have a gradient, and ``reached`` the arguments that get one.
        cost: Roughly the operations for a particle and step.
        held_size: The entries of the held tensors that get gradients.
    """

    forward: Sequencer
    backward: Sequencer | None

    def __init__(
        self,
        step: Callable[[Columns, list[Tensor]], Columns],
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        slices: Slices,
        varying: Collection[str],
        over_batch: bool = False,
        unrolled: bool = False,
        frozen: bool = False,
    ) -> None:
        self.varying, self.over_batch, self.held = varying, over_batch, len(held)
        self.carried = self._kinds(carried)
        recorder = Recorder(held, slices, bool(varying), over_batch, frozen)
        if unrolled:
            recorder.keeps_operations, recorder.tracer.program.limit = True, _MOST_UNROLLED
        if frozen:
            recorder.tracer.program.limit = _MOST_EXPORTED
        before, now = {k: example_row(v) for k, v in carried.items()}, [*map(example_row, given)]
        sources: dict[Key, Tensor] = {("before", name): v for name, v in before.items()}
        sources |= {("given", index): tensor for index, tensor in enumerate(now)}
        for key, tensor in sources.items():
            recorder.given(tensor, key, self._varies(key))
        sources |= {("held", k): tensor for k, tensor in enumerate(recorder.stand_ins.tensors)}
        with surrounded(recorder.exactly) if unrolled else nullcontext(), recorder.recording():
            outputs = step(before, now)
        self.kinds, self.draws = self._kinds(outputs), recorder.draws
        each = {name: self._varies(("before", name)) for name in outputs}
        written = [recorder.stored(v, varying=each[k], name=k) for k, v in outputs.items()]
        scheduler = recorder.scheduler
        if any(scheduler.buffers[n].varying != each[k] for k, n in zip(each, written, strict=True)):
            raise RuntimeError("a result for the sequence differs between its particles")
        lists = [scheduler.for_buffers(written, scheduler.program.faults)]
        self.seeded = [name for name, output in outputs.items() if output.requires_grad]
        self.reached = list[Key]()
        if self.seeded:
            lists.append(scheduler.for_buffers(self._differentiate(recorder, outputs, sources)))
        common = scheduler.buffers, scheduler.program, given[0].dtype, self.over_batch
        self.schedules = [Schedule(instructions, *common) for instructions in lists]
        self.cost = sum(work.cost for work in self.schedules[0].works)
        self.held_size = sum(sources[key].numel() for key in self.reached if key[0] == "held")

    def build(self, backend: Backend) -> None:
        """Have a back end compile the step."""
        built = [backend.sequencer(schedule) for schedule in self.schedules]
        for sequencer in built:
            sequencer.finish()
        self.forward, self.backward = built[0], built[1] if self.seeded else None
        self.schedules = []

    def _kinds(self, named: Columns) -> dict[Any, tuple[torch.Size, torch.dtype]]:
        return {k: (v.shape[1 + (k in self.varying) :], v.dtype) for k, v in named.items()}

    def _differentiate(
        self, recorder: Recorder, outputs: Columns, sources: dict[Any, Tensor]
    ) -> list[int]:
        """Record the gradients. A carried result has its own seed, and one from later steps."""
        wanted, seeds = {key: t for key, t in sources.items() if t.requires_grad}, []
        for name in self.seeded:
            kinds = ["seed", "later"] if name in self.carried or not self.carried else ["seed"]
            each = self._varies(("before", name))
            parts = [outputs[name].new_ones(outputs[name].shape) for _ in kinds]
            for kind, part in zip(kinds, parts, strict=True):
                recorder.given(part, (kind, name), each)
            with recorder.recording():
                seed = sum(parts[1:], parts[0])
                seeds.append(seed if each else seed / recorder.count(seed.dtype))
        with recorder.tracer, recorded_by(recorder):
            roots = [outputs[name] for name in self.seeded]
            found = torch.autograd.grad(roots, [*wanted.values()], seeds, allow_unused=True)
        gradients = {key: g for key, g in zip(wanted, found, strict=True) if g is not None}
        self.reached = list(gradients)
        return [
            recorder.stored(g, varying=True, summed=not self._varies(key), name=("gradient", key))
            for key, g in gradients.items()
        ]

    def _varies(self, key: Any) -> bool:
        return (
            key[0] != "held" if self.over_batch else key[0] == "before" and key[1] in self.varying
        )

    def noise_size(self, batch: int, count: int) -> int:
        """Return how many normal numbers a step takes."""
        return sum([padded(batch * size * (count if each else 1)) for size, each in self.draws])
