"""A scan laid out once for single steps, each of which then only fills in a few addresses."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...numerics.randomness import Random
from ...numerics.tensors import Columns
from ..schedule import place_of
from .scan import Scan


class Stepper:
    """Runs a compiled step once per call, without gradients, for one thread at a time.

    Args:
        scan: The step.
        shape: ``([B], N)``. Without B, carried tensors and results have no such axis.
        given: Examples, whose shapes each call must keep.
        held: These are read where they lie, so they must be contiguous and stay there.
    """

    def __init__(
        self, scan: Scan, shape: tuple[int, ...], given: Sequence[Tensor], held: Sequence[Tensor]
    ) -> None:
        self.sequencer, self.sizes = scan.forward, (math.prod(shape[:-1]), shape[-1])
        self.for_each_row, self.device = scan.for_each_row, given[0].device
        self.likes = {
            name: given[0].new_empty(shape[: len(shape) - 1 + each] + size, dtype=dtype)
            for name, (size, dtype) in scan.kinds.items()
            for each in [name in scan.varying]
        }
        self.carried = [(k, self.likes[k].shape, self.likes[k].dtype) for k in scan.carried]
        self.noise = given[0].new_empty(1, scan.noise_size(*self.sizes), dtype=torch.float32)
        moving = {name: place_of(like, len(shape) - 1) for name, like in self.likes.items()}
        keys = [*moving, *scan.sources[: len(scan.carried) + len(given)]]
        places = [*moving.values(), *(moving[name] for name in scan.carried)]
        places += [place_of(tensor.contiguous(), 2) for tensor in scan.for_each_row(given)]
        self.known = dict(zip(keys, places, strict=True)) | scan.noise_in(self.noise, *self.sizes)
        self.known |= {("held", k): place_of(tensor, 0) for k, tensor in enumerate(held)}
        self.table, names = self.sequencer.table(self.known, *self.sizes), self.sequencer.names
        self.slots = [(k, 4 * names.index(key)) for k, key in enumerate(keys) if key in names]

    def __call__(self, state: Columns, given: Sequence[Tensor], random: Random) -> Columns | None:
        """Return the results; or None, with nothing drawn, for an unusual state or a fault."""
        results = {name: torch.empty_like(like) for name, like in self.likes.items()}
        tensors = [*results.values()]
        for name, shape, dtype in self.carried:
            tensor = state.get(name)
            if type(tensor) is not Tensor or tensor.shape != shape or tensor.dtype != dtype:
                return None
            if tensor.requires_grad or tensor.device != self.device:
                return None
            tensors.append(tensor.contiguous())
        tensors += [tensor.contiguous() for tensor in self.for_each_row(given)]
        for index, slot in self.slots:
            self.table[slot] = tensors[index].data_ptr()
        generator = random.source
        before = generator.get_state()
        random.fill(self.noise)
        if self.sequencer.run(self.table, 1, *self.sizes, reverse=False):
            return results
        generator.set_state(before)
        return None
