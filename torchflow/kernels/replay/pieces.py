"""Which of a tape's operations a kernel of our own can do, and the pieces that they consist of."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics.internals import argument_names
from ..tracing.program import NUMPY, Unsupported
from ..tracing.rules.elementwise import ARITHMETIC, TESTS
from ..tracing.trace import Output, Pass
from ..tracing.tracer import Tracer
from .tape import Call, Tape, View, map_views, views_in

_ENTRY_BY_ENTRY = {*ARITHMETIC, *TESTS, "clone"}
_ALONG_AN_AXIS = frozenset(  # ``lines.cuh`` has a routine for each
    "sum all amax argmax cumsum _log_softmax _log_softmax_backward_data gather scatter_add_ "
    "searchsorted".split()
)
_LONGEST_LINE = 4096
_MOST_ENTRIES = 2**31  # so that indices have 32 bits
_MOST_OPERATIONS = 100_000


class Piece(NamedTuple):
    """Work that is done for each entry of a shape, with no regard to the other entries.

    Attributes:
        call: The operation.
        shape: That of its entries, or of its lines if it works along an axis.
        reads: Its operands, laid over that shape less any axes of length 1. Lines come last.
        writes: Likewise.
        routine: The name and the options of the routine for a line; empty if there is none.
    """

    call: Call
    shape: tuple[int, ...]
    reads: list[View]
    writes: list[View]
    routine: tuple[str, ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The shape, less any axes of length 1."""
        return tuple(size for size in self.shape if size > 1)

    @property
    def length(self) -> int:
        """That of its longest line."""
        return max(view.shape[-1] for view in self.reads + self.writes) if self.routine else 1

    def clashes(self, other: "Piece") -> list[tuple[View, View]]:
        """Return the pairs of operands in a block that one of the two pieces writes to."""
        pairs = [(a, b) for a in self.writes for b in other.reads + other.writes]
        pairs += [(a, b) for a in self.reads for b in other.writes]
        return [(a, b) for a, b in pairs if a.block == b.block]


def pieces_of(call: Call, tape: Tape, device: torch.device) -> list[Piece]:
    """Return the pieces of an operation, in order; none if torch must do it."""
    name, made = call.op.overloadpacket.__name__, [k for k in call.results if k is not None]
    results = [*map(tape.whole, made)]
    if not all(_is_usual(v, tape.blocks[v.block], device) for v in views_in(call[1:3]) + results):
        return []
    if name in ("cat", "stack"):
        return _joining(call, results[0])
    if name == "scatter_add":
        adding = _call(torch.ops.aten.scatter_add_.default, results[0], *call.args[1:])
        rest = pieces_of(adding, tape, device)
        return rest and [_copying(results[0], call.args[0]), *rest]
    writes = results or call.args[:1]
    if name in _ALONG_AN_AXIS:
        found = _along_an_axis(name, call, writes[0], tape)
    else:
        found = _entry_by_entry(call, writes) if name.rstrip("_") in _ENTRY_BY_ENTRY else None
    if found is None or any(a.window != b.window for a, b in found.clashes(found)):
        return []
    try:
        return [found] if found.routine or traced([found], found.writes, tape) else []
    except (Unsupported, RuntimeError):
        return []


def traced(pieces: Sequence[Piece], wanted: Sequence[View], tape: Tape) -> tuple[list[View], Pass]:
    """Return what some pieces of one shape read, and a pass that computes ``wanted`` from that."""
    tracer, reads, known = Tracer(_MOST_OPERATIONS), list[View](), dict[str, Tensor]()
    tracer.program.exact = True

    def entry(shape: tuple[int, ...], view: View) -> Tensor:
        if (key := repr(laid := _laid_over(shape, view))) not in known:
            known[key] = torch.ones((), dtype=tape.blocks[view.block].dtype, device="cpu")
            tracer.add_input(known[key])
            reads.append(laid)
        return known[key][None] if view.shape else known[key]  # a scalar promotes less

    for piece in pieces:
        args, kwargs = map_views(partial(entry, piece.shape), piece.call[1:3])
        with tracer:
            found = piece.call.op(*args, **kwargs)
        found = found if isinstance(found, tuple) else [found]
        known |= {repr(v): value.view(()) for v, value in zip(piece.writes, found, strict=True)}
    values = [tracer.values(known[repr(view)]) for view in wanted]
    outputs = [Output([int(value.ids)], (), value.dtype) for value in values]
    work = Pass(tracer.program, outputs, sorted(tracer.program.faults))
    return [reads[number] for number in work.reads], work


def _is_usual(view: View, block: Tensor, device: torch.device) -> bool:
    small = 0 < math.prod(view.shape) < _MOST_ENTRIES > block.numel()
    return small and block.dtype in NUMPY and block.device == device


def _call(op: Any, target: View, *rest: Any) -> Call:
    """Return a call that changes its first argument."""
    reads = [view.block for view in views_in([target, rest])]
    return Call(op, [target, *rest], {}, [None], reads, [target.block])


def _laid_over(shape: tuple[int, ...], view: View) -> View:
    """Return a view as it is broadcast to a shape, less any axes of length 1."""
    strides = (0,) * (len(shape) - len(view.shape)) + view.window[1]
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    return View(view.block, [shape[k] for k in axes], [strides[k] for k in axes], view.offset)


def _entry_by_entry(call: Call, writes: Sequence[View]) -> Piece | None:
    shape, reads = writes[0].shape, views_in(call.args)
    if any(view.shape != shape or len(v.shape) > len(shape) for view in writes for v in reads):
        return None
    laid = partial(_laid_over, shape)
    return Piece(call, shape, [*map(laid, reads)], [*map(laid, writes)])


def _copying(target: View, source: View) -> Piece:
    piece = _entry_by_entry(_call(torch.ops.aten.copy_.default, target, source), [target])
    assert piece
    return piece


def _joining(call: Call, whole: View) -> list[Piece]:
    """Return a copy of each part into its place."""
    parts, axis = call.args[0], (*call.args, 0)[1] % len(whole.shape)
    stacked, offset, pieces = len(parts[0].shape) < len(whole.shape), 0, []
    strides = whole.stride[:axis] + whole.stride[axis + stacked :]
    for part in parts:
        pieces.append(_copying(View(whole.block, part.shape, strides, offset), part))
        offset += whole.stride[axis] * (1 if stacked else part.shape[axis])
    return pieces


def _along_an_axis(name: str, call: Call, result: View, tape: Tape) -> Piece | None:
    options = dict(zip(argument_names(call.op), call.args, strict=False)) | call.kwargs
    operands, rank = views_in(call.args), len(call.args[0].shape)
    axes = -1 if name == "searchsorted" else options.get("dim")
    axes = {k % rank for k in ([axes] if isinstance(axes, int) else axes or range(rank)) if rank}
    long = {axis for axis in axes if operands[0].shape[axis] > 1} or set(sorted(axes)[:1])
    if len(result.shape) < rank:  # it is given back the axes that it has lost
        sizes, strides = [*result.shape], [*result.stride]
        for axis in sorted(axes):
            sizes[axis:axis], strides[axis:axis] = [1], [0]
        result = View(result.block, sizes, strides, 0)
    operands = operands if name == "scatter_add_" else [result, *operands]
    served = _has_routine(name, [tape.blocks[view.block].dtype for view in operands])
    if len(long) != 1 or views_in(call.kwargs) or options.get("dim") == [] or not served:
        return None
    (axis,) = long
    shapes = {view.shape[:axis] + (1,) + view.shape[axis + 1 :] for view in operands}
    if len(shapes) > 1 or any(len(view.shape) != rank for view in operands):
        return None
    (shape,) = shapes

    def line(view: View) -> View:
        starts = _laid_over(shape, view)
        sizes, strides = (*starts.shape, view.shape[axis]), (*starts.stride, view.stride[axis])
        return View(view.block, sizes, strides, view.offset)

    first, *rest = map(line, operands)
    right = options.get("right") or options.get("side") == "right"
    routine = name.strip("_"), *["true" if right else "false"] * (name == "searchsorted")
    piece = Piece(call, shape, rest + [first] * (name == "scatter_add_"), [first], routine)
    alone = all(view.block != first.block for view in rest)
    return piece if alone and piece.length <= _LONGEST_LINE else None


def _has_routine(name: str, kinds: list[torch.dtype]) -> bool:
    """Return whether ``lines.cuh`` serves these dtypes, of the result and then the operands."""
    if name == "searchsorted":
        return len(kinds) == 3 and kinds[1] == kinds[2]
    return name == "gather" or (kinds[0] == torch.bool) == (name == "all")
