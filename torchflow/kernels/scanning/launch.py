"""Where the results of some steps lie in memory, worked out once for all calls of one shape.

A call then only allocates its tensors, writes their addresses into tables, and runs the code.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics.gradients import are_zero, first_order_only
from ...numerics.internals import is_absent
from ...numerics.randomness import Random, padded
from ...numerics.tensors import Columns
from ..faults import Fault, deferred
from ..schedule import Place, Sequencer
from ..stage import NO_SECOND
from .scan import Scan

_SMALL = 4096  # entries of a tensor of which a launch keeps an example


class Segment(NamedTuple):
    """Consecutive steps that run the same code."""

    scan: Scan
    start: int
    stop: int


class _Spot(NamedTuple):
    """A ``Place`` in the tensor with the number ``slot``. Odd steps may be at an ``other`` spot."""

    slot: int
    offset: int = 0
    per_step: int = 0
    per_sequence: int = 0
    other: "_Spot | None" = None

    def at(self, step: int) -> "_Spot":
        return self._replace(offset=self.offset + step * self.per_step)


class _Table:
    """A sequencer's table for so many steps, which lacks only the tensors' addresses."""

    def __init__(
        self, code: Sequencer, spots: dict[Any, _Spot], sizes: tuple[int, int, int]
    ) -> None:
        self.run, self.sizes = code.run, sizes
        self.places = {
            name: Place(0, spot.per_step, spot.per_sequence, 1 if spot.other else -1, None)
            for name, spot in spots.items()
        }
        self.words = code.table(self.places, *sizes[1:])
        used = [(4 * k, spots[name]) for k, name in enumerate(code.names) if name in spots]
        self.fixed = [(word, spot.slot, spot.offset) for word, spot in used]
        self.turning = [(word, *spot.other[:2]) for word, spot in used if spot.other]

    def __call__(self, addresses: list[int], reverse: bool) -> bool:
        words = self.words[:]
        for word, slot, offset in self.fixed:
            words[word] = addresses[slot] + offset
        for word, slot, offset in self.turning:
            words[word + 1] = addresses[slot] + offset - words[word]
        return self.run(words, *self.sizes, reverse)


class _Memory:
    """The tensors that each call allocates, numbered from ``first``."""

    def __init__(self, first: int, device: torch.device) -> None:
        self.first, self.device, self.likes = first, device, list[Tensor]()

    def add(self, shape: Sequence[int], dtype: torch.dtype) -> int:
        like = torch.empty((), dtype=dtype, device=self.device).expand(shape)
        self.likes.append(like.contiguous() if like.numel() <= _SMALL else like)
        return self.first + len(self.likes) - 1

    def __call__(self) -> list[Tensor]:
        return [*map(torch.empty_like, self.likes)]


class Launch:
    """Runs the segments of a series in turn, and their gradient, as one operation of autograd.

    Args:
        segments: They cover the steps from 0. The first may be a start, which is carried nothing.
        given: Examples of what the steps are given, with the leading axes ``(T or 1, B or 1)``.
        shape: ``([B], N)``. Without B, neither the carried tensors nor the results have that axis.
        kept: The results that are wanted for every step, along a first axis. The others are the
            last step's.

    Attributes:
        carried: The name, shape and dtype of each tensor that the first step must be carried.
        names: Those of the results.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        given: Sequence[Tensor],
        shape: tuple[int, ...],
        kept: Collection[Any],
    ) -> None:
        (first, _, stop), last = segments[0], segments[-1].scan
        # The first step reads what it is carried where that lies, so it has a table to itself.
        self.segments = [
            Segment(first, 0, 1),
            *[Segment(first, 1, stop)] * (stop > 1),
            *segments[1:],
        ]
        self.steps, self.batch = segments[-1].stop, math.prod(shape[:-1])
        self.count = shape[-1] if last.varying else 1
        self.device, self.names, self.kept = given[0].device, list(last.kinds), kept
        scans = [segment.scan for segment in segments]
        self.kinds = {
            name: (torch.Size((*shape[: len(shape) - (name not in last.varying)], *own)), dtype)
            for name, (own, dtype) in last.kinds.items()
        }
        for scan in scans:
            wanted = [name for name in self.names if name in kept or name in last.carried]
            forms = [*scan.kinds.items(), *scan.carried.items()]
            if any(last.kinds.get(k) != v for k, v in forms) or {*wanted} - scan.kinds.keys():
                raise Fault  # the steps do not fit together, and Python will say why
        self.carried = [(name, *self.kinds[name]) for name in first.carried]
        self.seeded = {name for scan in scans for name in scan.seeded}
        self.seeded &= {*kept, *last.carried} if self.steps > 1 else self.seeded
        self.differentiable = any(scan.backward for scan in scans)
        self.noise_size = sum(
            (stop - start) * scan.noise_size(self.batch, self.count)
            for scan, start, stop in segments
        )
        self._lay_out_arguments(given, max(scan.held for scan in scans), last.over_batch)
        self._lay_out_results(last.carried)
        self.tables = [
            _Table(each.scan.forward, self.reads[k] | self._writes(each), self.sizes(each))
            for k, each in enumerate(self.segments)
        ]
        self.waits = nullcontext if self.device.type == "cpu" else deferred
        self.backwards: dict[tuple[bool, ...], _Backward] = {}

    def sizes(self, segment: Segment) -> tuple[int, int, int]:
        """Return a segment's numbers of steps, of sequences and of particles."""
        return segment.stop - segment.start, self.batch, self.count

    def spot(self, slot: int, name: Any, per_step: bool) -> _Spot:
        """Return the spot of a tensor that has a result's shape, after any axis for the steps."""
        size = self.kinds[name][0].numel() * self.kinds[name][1].itemsize
        return _Spot(slot, 0, size * per_step, size // self.batch)

    def _lay_out_arguments(self, given: Sequence[Tensor], held: int, over_batch: bool) -> None:
        """Number the carried, the given and the held tensors, and then the noise."""
        self.leading = [tensor.shape[:2] for tensor in given]
        first = len(self.carried)
        # Where the sequences are a loop's rows, each needs its own copy of what they share.
        self.copied = [
            (first + k, rows) for k, (rows, own) in enumerate(self.leading) if own < self.batch
        ] * over_batch
        self.arguments = {("held", k): _Spot(first + len(given) + k) for k in range(held)}
        for k, tensor in enumerate(given):
            size, own = tensor[0, 0].nbytes, self.batch if over_batch else tensor.shape[1]
            strides = size * own * (len(tensor) > 1), size * (own > 1)
            self.arguments["given", k] = _Spot(first + k, 0, *strides)
        self.noise_slot = first + len(self.arguments)

    def _lay_out_results(self, carried: Collection[Any]) -> None:
        """A gradient needs all that was carried. Otherwise steps take turns in two places."""
        self.memory, self.results, spare = _Memory(self.noise_slot + 1, self.device), {}, {}
        self.stored = [k for k in self.names if k in carried and self.differentiable]
        size = 0
        for name, (shape, dtype) in self.kinds.items():
            whole = name in self.kept or name in self.stored
            slot = self.memory.add((*[self.steps] * whole, *shape), dtype)
            self.results[name] = self.spot(slot, name, whole)
            if name in carried and not whole and self.steps > 1:
                spare[name], size = size, size + -(-shape.numel() * dtype.itemsize // 64) * 64
        slot = self.memory.add([size], torch.uint8) if spare else 0
        self.spare = {k: self.spot(slot, k, False)._replace(offset=v) for k, v in spare.items()}
        self.reads, drawn = [], 0
        for scan, start, stop in self.segments:
            spots = {key: spot.at(start) for key, spot in self.arguments.items()}
            for k, name in enumerate(scan.carried):
                spots["before", name] = (
                    self._row(name, start - 1) if start else self.spot(k, name, False)
                )
            per_step = 4 * scan.noise_size(self.batch, self.count)
            offset, drawn = drawn, drawn + per_step * (stop - start)
            for k, (size, each) in enumerate(scan.draws):
                size *= self.count if each else 1
                spots["noise", k] = _Spot(self.noise_slot, offset, per_step, 4 * size)
                offset += 4 * padded(self.batch * size)
            self.reads.append(spots)

    def _row(self, name: Any, step: int) -> _Spot:
        """Return where a result lies at a step, and at those that follow."""
        if name not in self.spare:
            return self.results[name].at(step)
        pair = self.spare[name], self.results[name]
        return pair[(self.steps - step) % 2]._replace(other=pair[(self.steps - step + 1) % 2])

    def _writes(self, segment: Segment) -> dict[Any, _Spot]:
        return {name: self._row(name, segment.start) for name in segment.scan.kinds}

    def __call__(self, tensors: list[Tensor], random: Random | None) -> Columns:
        """Return the results; or raise ``Fault``, with the noise put back.

        Args:
            tensors: The carried, the given and the held tensors, all on one device. Axes of
                length 1 may be left out of the given ones.
            random: The source of noise, if it has a ``noise_size``.
        """
        if not (self.noise_size and random):
            return self._differentiated(tensors, tensors[0])
        with random.rewound_on_error():
            return self._differentiated(tensors, random.ahead(self.noise_size))

    def _differentiated(self, tensors: list[Tensor], noise: Tensor) -> Columns:
        if self.differentiable:
            return dict(zip(self.names, _Launched.apply(self, noise, *tensors), strict=True))
        return dict(zip(self.names, self.run(tensors, noise)[self.memory.first :], strict=False))

    def run(self, tensors: Sequence[Tensor], noise: Tensor) -> list[Tensor]:
        """Take the steps, and return the tensor in each slot."""
        slots = [*map(Tensor.contiguous, tensors[: self.noise_slot]), noise, *self.memory()]
        for slot, rows in self.copied:
            slots[slot] = slots[slot].view(rows, 1, -1).repeat(1, self.batch, 1)
        addresses = [*map(Tensor.data_ptr, slots)]
        with self.waits():
            for table in self.tables:
                if not table(addresses, False):
                    raise Fault
        return slots


class _Backward:
    """A launch's gradient, for seeds of which some are absent.

    The seeds that are present follow the launch's own slots, and then come its own tensors.
    """

    def __init__(self, launch: Launch, tensors: Sequence[Tensor], present: Sequence[bool]) -> None:
        self.launch, segments = launch, [s for s in launch.segments if s.scan.backward]
        first = launch.memory.first + len(launch.memory.likes)
        seeded = [name for name, there in zip(launch.names, present, strict=True) if there]
        self.seeds = {name: first + k for k, name in enumerate(seeded)}
        self.memory = _Memory(first + len(seeded), launch.device)
        largest = max(launch.spot(0, name, True).per_step for name in launch.names)
        zeros = _Spot(self.memory.add([largest], torch.uint8))
        self.cleared, self.spots, self.sources = [zeros.slot], dict[Any, _Spot](), dict[int, Any]()
        for name in launch.stored:
            if name in launch.seeded or any(("before", name) in s.scan.reached for s in segments):
                self._add(("before", name), *launch.kinds[name], 0, launch.steps + 1, launch.batch)
        for key, spot in launch.arguments.items():
            if reaching := [each for each in segments if key in each.scan.reached]:
                self._add_argument(key, tensors[spot.slot], reaching)
        for k, (name, *_) in enumerate(launch.carried):
            self.sources |= {k: ("before", name)} if ("before", name) in self.spots else {}
        self.tables = []
        for each, reads in zip(launch.segments[::-1], launch.reads[::-1], strict=True):
            if (code := each.scan.backward) is None:
                continue
            spots = {("gradient", k): spot.at(each.start) for k, spot in self.spots.items()}
            for name in each.scan.seeded:
                later, own = self.spots.get(("before", name)), self.seeds.get(name)
                column = own is not None and (name in launch.kept or not later)
                seed = launch.spot(own or 0, name, name in launch.kept) if column else zeros
                spots["seed", name] = seed.at(each.start)
                spots["later", name] = later.at(each.start + 1) if later else zeros
            self.tables.append(_Table(code, reads | spots, launch.sizes(each)))

    def _add_argument(self, key: Any, tensor: Tensor, reaching: list[Segment]) -> None:
        launch, code = self.launch, reaching[0].scan.backward
        assert code is not None
        if key[0] == "held":
            steps, groups = (reaching[0].start, reaching[-1].stop), code.groups(launch.batch)
            size = tensor.numel()
        else:
            steps, groups = (0, launch.steps), launch.batch
            size = tensor.numel() // launch.leading[key[1]].numel()
        self._add(key, torch.Size((groups, size)), tensor.dtype, *steps, groups)
        self.sources[launch.arguments[key].slot] = key

    def _add(
        self, key: Any, shape: torch.Size, dtype: torch.dtype, start: int, stop: int, groups: int
    ) -> None:
        """Make room for a gradient at each of some steps. Those that no code writes are zeros."""
        slot, size = self.memory.add((stop - start, *shape), dtype), shape.numel() * dtype.itemsize
        self.spots[key] = _Spot(slot, -start * size, size, size // groups)
        spanned = [s for s in self.launch.segments if s.start < stop and s.stop > start]
        spanned = [s for s in spanned if s.scan.carried or key[0] != "before"]
        self.cleared += [slot] * any(key not in each.scan.reached for each in spanned)

    def __call__(self, slots: list[Tensor], tensors: Sequence[Tensor], seeds: list[Tensor]) -> Any:
        """Return the gradient of each of the launch's arguments, or None."""
        launch, slots = self.launch, [*slots, *map(Tensor.contiguous, seeds), *self.memory()]
        for slot in self.cleared:
            slots[slot].zero_()
        for name in launch.stored:
            if spot := self.spots.get(("before", name)):
                last = None if name in launch.kept else self.seeds.get(name)
                slots[spot.slot][-1] = 0 if last is None else slots[last]
        addresses = [*map(Tensor.data_ptr, slots)]
        for table in self.tables:
            table(addresses, True)
        found: list[Tensor | None] = [None] * len(tensors)
        for place, (kind, name) in self.sources.items():
            whole = slots[self.spots[kind, name].slot]
            if kind == "before":
                found[place] = whole[0]
            else:
                leading = launch.leading[name] if kind == "given" else (1, 1)
                found[place] = whole.sum_to_size(*leading, whole.shape[2]).view(
                    tensors[place].shape
                )
        return found


class _Launched(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, launch: Launch, noise: Tensor, *tensors: Tensor) -> Any:
        slots = launch.run(tensors, noise)
        results = dict(zip(launch.names, slots[launch.memory.first :], strict=False))
        for name in launch.stored:  # the gradient reads these, whatever the caller does to its own
            whole = results[name]
            results[name] = (
                whole.clone() if name in launch.kept else torch.select_copy(whole, 0, -1)
            )
        for k, name in enumerate(launch.names, launch.memory.first):
            slots[k] = slots[k] if name in launch.stored else noise  # a result would hold itself
        ctx.launch, ctx.slots = launch, slots
        ctx.save_for_backward(*tensors)  # so that a change in place is noticed
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[v for k, v in results.items() if k not in launch.seeded])
        return tuple(results.values())

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Tensor | None, ...]:
        if are_zero(seeds):
            return (None,) * len(ctx.needs_input_grad)
        launch, tensors = ctx.launch, ctx.saved_tensors
        present = tuple([seed is not None and not is_absent(seed) for seed in seeds])
        if present not in launch.backwards:
            launch.backwards[present] = _Backward(launch, tensors, present)
        with torch.no_grad():
            given = [seed for seed, there in zip(seeds, present, strict=True) if there]
            found = launch.backwards[present](ctx.slots, tensors, given)
        return None, None, *first_order_only(found, [*tensors, *seeds], NO_SECOND)
