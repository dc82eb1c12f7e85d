"""A function and its gradient as two passes of one scalar program: what a back end is given."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .program import ZERO, Program, TooLarge
from .tracer import Tracer


class Output(NamedTuple):
    """One row of a tensor that a pass writes.

    Attributes:
        total: Whether only the rows' sum is ever wanted.
        example: What it was when it was traced. That stands in for it while a step is recorded.
    """

    values: list[int]
    shape: tuple[int, ...]
    dtype: torch.dtype
    total: bool = False
    example: Tensor | None = None


class Pass:
    """The part of a scalar program that one loop computes for each row.

    Attributes:
        order: The nodes that the outputs and faults need, other than constants.
        reads: For each input that is needed, the values of its entries that are.
        shared: The inputs that are known to be the same for all rows.
    """

    def __init__(self, program: Program, outputs: list[Output], faults: Sequence[int]) -> None:
        self.program, self.outputs, self.faults = program, outputs, faults
        self.shared: Collection[int] = program.tables
        live = sorted(program.live([*faults, *(v for output in outputs for v in output.values)]))
        self.order = [value for value in live if value >= 0 and value not in program.constants]
        nodes = (program.nodes[value] for value in self.order)
        self.reads: dict[int, list[int]] = {n.detail: [] for n in nodes if n.op == "gather"}
        for value in reversed([value for value in live if value < 0]):
            self.reads.setdefault(program.locate(value)[0], []).append(value)

    @property
    def inputs(self) -> list[tuple[int, torch.dtype]]:
        """The size and dtype of each input that it ``reads``."""
        return [(self.program.size_of(k), self.program.input_dtypes[k]) for k in self.reads]

    @property
    def cost(self) -> int:
        """Roughly the operations for a row."""
        return len(self.order) + 50

    def steady(self) -> set[int]:
        """Return the nodes that are the same in every row, and so need be computed only once."""
        known = {v for source in self.reads if source in self.shared for v in self.reads[source]}
        known.update(self.program.constants)
        for value in self.order:
            if known.issuperset(self.program.nodes[value].operands):
                known.add(value)
        return known.intersection(self.order)

    def depth_first(self) -> list[int]:
        """Order the nodes so that each is used soon after it is made, while it is in a register."""
        waiting, order = set(self.order), []
        roots = [value for output in self.outputs for value in output.values] + list(self.faults)
        stack = [(root, False) for root in reversed(roots)]
        while stack:
            value, ready = stack.pop()
            if value in waiting and ready:
                waiting.remove(value)
                order.append(value)
            elif value in waiting:
                operands = self.program.nodes[value].operands
                stack += [(value, True), *((operand, False) for operand in reversed(operands))]
        return order


class Trace(NamedTuple):
    """A traced function.

    Attributes:
        sources: For each output, its place among the function's arguments followed by the outputs
            of ``forward``. An argument that is returned as it came is not copied.
        backward: Reads the arguments, then a seed for each output of ``forward`` that is listed in
            ``seeded``. It writes the gradient of each argument listed in ``reached``.
    """

    sources: list[int]
    forward: Pass
    backward: Pass | None
    seeded: list[int]
    reached: list[int]


def example_row(rows: Tensor) -> Tensor:
    """Return a first row to trace on. All floats get gradients, so that one program serves all.

    It is on the CPU, so that every device gets the same program.
    """
    row = rows.detach()[:1].to("cpu", copy=True, memory_format=torch.contiguous_format)
    return row.requires_grad_(torch.is_grad_enabled() and row.is_floating_point())


def trace(
    function: Callable[[Tracer], Sequence[Tensor]],
    rows: Sequence[Tensor],
    shared: Sequence[Tensor],
    limit: int,
) -> Trace:
    """Trace a function of example ``rows`` and ``shared`` tensors, up to ``limit`` operations."""
    tracer, arguments = Tracer(2 * limit), [*rows, *shared]
    for index, tensor in enumerate(arguments):
        tracer.add_input(tensor, table=index >= len(rows))

    def described(tensor: Tensor) -> Output:
        values = tracer.values(tensor).ids.ravel().tolist()
        return Output(values, tensor.shape, tensor.dtype, example=tensor.detach())

    with tracer:
        returned = function(tracer)
    places = {id(tensor): index for index, tensor in enumerate(arguments)}
    outputs = list({id(o): o for o in returned if id(o) not in places}.values())
    places |= {id(output): index for index, output in enumerate(outputs, len(arguments))}
    forward = Pass(tracer.program, list(map(described, outputs)), sorted(tracer.program.faults))
    seeded = [index for index, output in enumerate(outputs) if output.requires_grad]
    gradients: dict[int, Output] = {}
    if seeded and len(forward.order) <= limit:
        seeds = [outputs[index].new_ones(outputs[index].shape) for index in seeded]
        for seed in seeds:
            tracer.add_input(seed)
        wanted = {index: tensor for index, tensor in enumerate(arguments) if tensor.requires_grad}
        with tracer:
            found = torch.autograd.grad(
                [outputs[index] for index in seeded], [*wanted.values()], seeds, allow_unused=True
            )
        gradients = {i: described(g) for i, g in zip(wanted, found, strict=True) if g is not None}
        gradients = {i: g for i, g in gradients.items() if i >= len(rows) or {*g.values} - {ZERO}}
    written = [gradient._replace(total=i >= len(rows)) for i, gradient in gradients.items()]
    backward = Pass(tracer.program, written, ()) if gradients else None
    if (size := len(forward.order) + len(backward.order if backward else ())) > limit:
        raise TooLarge(f"it has {size} operations per particle")
    return Trace([places[id(o)] for o in returned], forward, backward, seeded, [*gradients])
