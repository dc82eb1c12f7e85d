"""Where the results of some steps lie in memory, worked out once for all calls of one shape.

A call then only allocates its tensors, writes their addresses into tables, and runs the code.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ...numerics.randomness import Random, padded
from ...numerics.tensors import Columns
from ..faults import Fault, deferred
from .backward import Backward, Launched
from .tables import Memory, Segment, Spot, Table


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
            Table(each.scan.forward, self.reads[k] | self._writes(each), self.sizes(each))
            for k, each in enumerate(self.segments)
        ]
        self.waits = nullcontext if self.device.type == "cpu" else deferred
        self.backwards: dict[tuple[bool, ...], Backward] = {}

    def sizes(self, segment: Segment) -> tuple[int, int, int]:
        """Return a segment's numbers of steps, of sequences and of particles."""
        return segment.stop - segment.start, self.batch, self.count

    def spot(self, slot: int, name: Any, per_step: bool) -> Spot:
        """Return the spot of a tensor that has a result's shape, after any axis for the steps."""
        size = self.kinds[name][0].numel() * self.kinds[name][1].itemsize
        return Spot(slot, 0, size * per_step, size // self.batch)

    def _lay_out_arguments(self, given: Sequence[Tensor], held: int, over_batch: bool) -> None:
        """Number the carried, the given and the held tensors, and then the noise."""
        self.leading = [tensor.shape[:2] for tensor in given]
        first = len(self.carried)
        # Where the sequences are a loop's rows, each needs its own copy of what they share.
        self.copied = [
            (first + k, rows) for k, (rows, own) in enumerate(self.leading) if own < self.batch
        ] * over_batch
        self.arguments = {("held", k): Spot(first + len(given) + k) for k in range(held)}
        for k, tensor in enumerate(given):
            size, own = tensor[0, 0].nbytes, self.batch if over_batch else tensor.shape[1]
            strides = size * own * (len(tensor) > 1), size * (own > 1)
            self.arguments["given", k] = Spot(first + k, 0, *strides)
        self.noise_slot = first + len(self.arguments)

    def _lay_out_results(self, carried: Collection[Any]) -> None:
        """A gradient needs all that was carried. Otherwise steps take turns in two places."""
        self.memory, self.results, spare = Memory(self.noise_slot + 1, self.device), {}, {}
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
                spots["noise", k] = Spot(self.noise_slot, offset, per_step, 4 * size)
                offset += 4 * padded(self.batch * size)
            self.reads.append(spots)

    def _row(self, name: Any, step: int) -> Spot:
        """Return where a result lies at a step, and at those that follow."""
        if name not in self.spare:
            return self.results[name].at(step)
        pair = self.spare[name], self.results[name]
        return pair[(self.steps - step) % 2]._replace(other=pair[(self.steps - step + 1) % 2])

    def _writes(self, segment: Segment) -> dict[Any, Spot]:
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
            return dict(zip(self.names, Launched.apply(self, noise, *tensors), strict=True))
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
