"""A step that is run many times, each on the last one's results, and differentiated backwards."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ...inspection.captured_tensors import Slices
from ...numerics.collectives import recorded_by
from ...numerics.gradients import are_zero, first_order_only
from ...numerics.internals import is_absent
from ...numerics.randomness import padded
from ...numerics.tensors import Columns, moved_to
from ..backends import Backend
from ..faults import Fault
from ..schedule import Place, Schedule, Sequencer, place_of
from ..stage import NO_SECOND
from ..tracing.trace import example_row
from .recorder import Recorder

Key = tuple[str, Any]  # "before", "given" or "held", and a name or number


class Scan:
    """Records ``step(carried, given)``, which returns named tensors, the carried among them.

    It can be called once a back end has built it.

    Args:
        step: It treats particles alike, apart from what it does through ``numerics.collectives``.
        carried: Examples for one sequence and one particle.
        given: Examples of what each step is given for a sequence.
        held: What else it reads.
        slices: Which of those are slices of others.
        varying: The names of what has a particles' axis. There may be none.

    Attributes:
        schedules: The step and, if it has one, its gradient, until they are built.
        cost: Roughly the operations for a particle and step.
        held_size: The entries of the held tensors that get gradients.
    """

    over_batch = False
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
    ) -> None:
        self.carried = list(carried)
        self.varying = self.fleeting = varying
        recorder = Recorder(held, slices, bool(varying), self.over_batch)
        before, now = {k: example_row(v) for k, v in carried.items()}, [*map(example_row, given)]
        sources: dict[Key, Tensor] = {("before", name): v for name, v in before.items()}
        sources |= {("given", index): tensor for index, tensor in enumerate(now)}
        for key, tensor in sources.items():
            recorder.given(tensor, key, self._varies(key))
        sources |= {("held", k): tensor for k, tensor in enumerate(recorder.stand_ins.tensors)}
        outputs = self._traced(recorder, lambda: step(before, now))
        self.sources, self.draws = list(sources), recorder.draws
        self.kinds = {k: (v.shape[1 + (k in varying) :], v.dtype) for k, v in outputs.items()}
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

    def _traced(self, recorder: Recorder, step: Callable[[], Columns]) -> Columns:
        with recorder.recording():
            return step()

    def _differentiate(
        self, recorder: Recorder, outputs: Columns, sources: dict[Any, Tensor]
    ) -> list[int]:
        """Record the gradients. A carried result has its own seed, and one from later steps."""
        wanted, seeds = {key: t for key, t in sources.items() if t.requires_grad}, []
        for name in self.seeded:
            kinds = ["seed", "later"] if name in self.carried else ["seed"]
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
        return key[0] == "before" and key[1] in self.varying

    def for_each_row(self, given: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return what the steps are given, repeated as the loops need it."""
        return given

    def noise_size(self, batch: int, count: int) -> int:
        """Return how many normal numbers a step takes."""
        return sum([padded(batch * size * (count if each else 1)) for size, each in self.draws])

    def noise_in(self, noise: Tensor, batch: int, count: int) -> dict[Any, Place]:
        """Return where each draw lies in ``noise``."""
        start, per_step, places = noise.data_ptr(), 4 * noise.shape[1], {}
        for index, (size, each) in enumerate(self.draws):
            own = size * (count if each else 1)
            places["noise", index] = Place(start, per_step, 4 * own, -1, noise)
            start += 4 * padded(batch * own)
        return places

    def __call__(
        self,
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        noise: Tensor,
        history: bool,
    ) -> Columns:
        """Return each step's results ``(T, B, ...)``, or raise ``Fault``.

        ``given`` has the leading axes ``(T or 1, B or 1)``, and ``noise`` a row for each step.
        Without ``history``, what has a particles' axis may be that of the last step alone.
        """
        tensors = [*[carried[name] for name in self.carried], *self.for_each_row(given)]
        tensors += moved_to(noise.device, held)
        if self.backward and torch.is_grad_enabled():
            return dict(
                zip(self.kinds, _Scanned.apply(self, noise, history, *tensors), strict=True)
            )
        return self.values(noise, tensors, history)[0]

    def values(
        self, noise: Tensor, tensors: Sequence[Tensor], history: bool
    ) -> tuple[Columns, dict[Any, Place]]:
        """Run the steps forward. Return their results, and the places of all that they read."""
        sources = dict(zip(self.sources, tensors, strict=True))
        steps, (batch, count) = noise.shape[0], self._sizes(sources)
        results, reads, writes, device = {}, {}, {}, noise.device
        for key, tensor in sources.items():
            if key[0] == "held":
                reads[key] = place_of(tensor.contiguous(), 0)
            elif key[0] == "given" or steps == 1:
                reads[key] = place_of(tensor.contiguous(), 1 + (key[0] == "given"))
        for name, (shape, dtype) in self.kinds.items():
            each, carried = name in self.varying, name in self.carried and steps > 1
            ring = name in self.fleeting and not history and steps > 1
            length = 1 + carried if ring else steps + carried
            whole = torch.empty(length, batch, *[count] * each, *shape, dtype=dtype, device=device)
            results[name], writes[name] = whole, place_of(whole, 2)
            if (old := sources.get(("before", name))) is not None and not _fits(old, whole):
                raise Fault
            if carried:
                whole[0], first = sources["before", name].detach(), writes[name]
                second = first._replace(address=first.address + first.per_step)
                results[name], reads["before", name], writes[name] = whole[1:], first, second
                if ring:
                    results[name] = whole[steps % 2, None]
                    reads["before", name] = first._replace(mask=1)
                    writes[name] = second._replace(per_step=-first.per_step, mask=1)
        reads |= self.noise_in(noise, batch, count)
        if not self.forward(reads | writes, steps, batch, count, reverse=False):
            raise Fault
        return results, reads

    def _sizes(self, sources: dict[Key, Tensor]) -> tuple[int, int]:
        """Return the numbers of sequences and of particles."""
        clouds = [sources["before", name] for name in self.carried if name in self.varying]
        return len(sources["before", self.carried[0]]), clouds[0].shape[1] if clouds else 1

    def gradients(
        self,
        reads: dict[Any, Place],
        steps: int,
        tensors: Sequence[Tensor],
        seeds: Columns,
        last_only: Collection[str],
    ) -> list[Any]:
        """Run the steps backward from ``seeds``, and return the gradient of each input tensor.

        The seeds of the results that are named in ``last_only`` are for the last step alone.
        """
        assert self.backward is not None
        places, sources = dict(reads), dict(zip(self.sources, tensors, strict=True))
        batch, count = self._sizes(sources)
        groups, rows = self.backward.groups(batch), batch if self.over_batch else count
        for name in self.seeded:
            shape = *[rows] * self._varies(("before", name)), *self.kinds[name][0]
            zeros = place_of(tensors[0].new_zeros(shape, dtype=self.kinds[name][1]), 0)
            seed = None if name in last_only else seeds[name]
            places["seed", name] = zeros if seed is None else place_of(seed.contiguous(), 2)
            places["later", name] = zeros
        found: dict[Any, Tensor] = {}
        for key in self.reached:
            kind, name = key
            shape = sources[key].shape[{"before": 1, "given": 2, "held": 0}[kind] :]
            found[key] = sources[key].new_empty(
                steps + 1, groups if kind == "held" else batch, *shape
            )
            places["gradient", key] = place_of(found[key], 2)
            if kind == "before":
                last = seeds.get(name) if name in last_only else None
                found[key][-1:] = 0 if last is None else last
                places["later", name] = place_of(found[key][1:], 2)
        self.backward(places, steps, batch, count, reverse=True)
        for key, whole in found.items():
            found[key] = (
                whole[0] if key[0] == "before" else whole[:-1].sum_to_size(sources[key].shape)
            )
        return [found.get(key) for key in self.sources]


def _fits(one: Tensor, many: Tensor) -> bool:
    return one.shape == many.shape[1:] and one.dtype == many.dtype


class _Scanned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scan: Scan, noise: Tensor, history: bool, *tensors: Tensor) -> Any:
        results, ctx.reads = scan.values(noise, tensors, history=True)
        ctx.last_only = () if history else scan.fleeting
        results = {k: v[-1:] if k in ctx.last_only else v for k, v in results.items()}
        results = {k: v.clone() if k in scan.carried else v for k, v in results.items()}
        ctx.scan, ctx.steps = scan, len(noise)
        ctx.save_for_backward(*tensors)  # so that a change in place is noticed
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[v for k, v in results.items() if k not in scan.seeded])
        return tuple(results.values())

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Tensor | None, ...]:
        if are_zero(seeds):
            return (None,) * len(ctx.needs_input_grad)
        tensors = ctx.saved_tensors
        named = {
            k: s if s is None or not is_absent(s) else None
            for k, s in zip(ctx.scan.kinds, seeds, strict=True)
        }
        with torch.no_grad():
            found = ctx.scan.gradients(ctx.reads, ctx.steps, tensors, named, ctx.last_only)
        return None, None, None, *first_order_only(found, [*tensors, *seeds], NO_SECOND)
