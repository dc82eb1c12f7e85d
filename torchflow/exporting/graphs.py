"""A function of a batch as torch's operations, for any size of batch.

The filter's Python asks for its sizes as plain numbers, so it cannot be traced with a symbol for
them. It is traced at two sizes instead. Each number that differs is then a line in the size.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.proxy_tensor import make_fx

from ..kernels.tracing.program import Unsupported

_aten = torch.ops.aten
# Views that a compiler's strides may not allow
_RESHAPES = _aten.view.default, _aten._unsafe_view.default

_marks = torch.library.Library("torchflow", "FRAGMENT")  # which never reach a program
for _name in "loop_start", "loop_end":
    _marks.define(f"{_name}(Tensor[] rows) -> Tensor[]")
    _marks.impl(_name, lambda rows: [row.clone() for row in rows], "CompositeExplicitAutograd")
_MARKS = torch.ops.torchflow.loop_start.default, torch.ops.torchflow.loop_end.default
_START, _END = _MARKS


def loop(times: Tensor, work: Callable[..., Any], rows: Sequence[Tensor]) -> list[Tensor]:
    """Do some work on rows once, between marks by which ``AnyBatch`` does it so many times."""
    left, *rows = _START([times, *rows])
    return _END([left - 1, *work(*rows)])[1:]


class _Call(NamedTuple):
    node: fx.Node
    target: Any
    arguments: Any  # the positional ones, and those with names


class _Line(NamedTuple):
    slope: int
    offset: int


def _merged(a: Any, b: Any, sizes: Sequence[int]) -> Any:
    """Return an argument of the first trace, with a line for each number that follows the batch."""
    if isinstance(a, fx.Node) and isinstance(b, fx.Node) and a.name == b.name:
        return a
    if isinstance(a, list | tuple) and isinstance(b, list | tuple) and len(a) == len(b):
        return [_merged(*pair, sizes) for pair in zip(a, b, strict=True)]
    if isinstance(a, dict) and a.keys() == b.keys():
        return {key: _merged(a[key], b[key], sizes) for key in a}
    if type(a) is type(b) is int and a != b:
        slope, rest = divmod(b - a, sizes[1] - sizes[0])
        if not rest:
            return _Line(slope, a - slope * sizes[0])
    if isinstance(a, fx.Node) or repr(a) != repr(b):
        raise Unsupported("its operations depend on the size of the batch")
    return a


class AnyBatch(nn.Module):
    """Does what a function does to tensors whose first axis is a batch.

    Args:
        function: It returns a tuple of tensors. All else that it reads becomes a buffer.
        examples: Its arguments, for two sizes of batch.
    """

    def __init__(self, function: Callable[..., Any], examples: Sequence[Sequence[Tensor]]) -> None:
        super().__init__()
        first, second = (make_fx(function)(*example) for example in examples)
        for traced in first, second:
            traced.graph.eliminate_dead_code()
        sizes, self.calls = [len(example[0]) for example in examples], list[_Call]()
        if [n.target for n in first.graph.nodes] != [n.target for n in second.graph.nodes]:
            raise Unsupported("its operations depend on the size of the batch")
        names: dict[str, str] = {}  # torch's own for constants would clash with an export's
        for a, b in zip(first.graph.nodes, second.graph.nodes, strict=True):
            target = _aten.reshape.default if a.target in _RESHAPES else a.target
            if a.op == "get_attr":
                target = names.setdefault(a.target, f"held{len(names)}")
                held = getattr(first, a.target).detach()
                self.register_buffer(target, held.clone(memory_format=torch.contiguous_format))
            elif (
                getattr(target, "namespace", "aten") not in ("aten", "prims")
                and target not in _MARKS
            ):
                raise Unsupported(f"it uses {target}, which torch alone does not have")
            self.calls.append(
                _Call(a, target, _merged((a.args, a.kwargs), (b.args, b.kwargs), sizes))
            )

    def forward(self, *arguments: Tensor) -> Any:
        given = iter(arguments)
        values = {
            node: next(given) if node.op == "placeholder" else getattr(self, target)
            for node, target, _ in self.calls
            if node.op in ("placeholder", "get_attr")
        }
        _run([call for call in self.calls if call.node.op == "call_function"], values, arguments[0])
        return _filled(self.calls[-1].arguments[0][0], values, arguments[0])


def _filled(argument: Any, values: dict[fx.Node, Any], like: Tensor) -> Any:
    """Return an argument for the batch that ``like`` has, given the values of the nodes so far."""
    if isinstance(argument, _Line):
        return argument.slope * like.shape[0] + argument.offset
    if isinstance(argument, dict):
        return {key: _filled(item, values, like) for key, item in argument.items()}
    if isinstance(argument, list):
        return [_filled(item, values, like) for item in argument]
    if isinstance(argument, fx.Node) and argument not in values:
        raise Unsupported("a value from inside a loop is used after it")
    return values[argument] if isinstance(argument, fx.Node) else argument


def _run(calls: list[_Call], values: dict[fx.Node, Any], like: Tensor) -> None:
    """Add the values of some calls to those of the nodes before them."""
    waiting = iter(calls)
    for call in waiting:
        args, kwargs = _filled(call.arguments, values, like)
        if call.target is not _START:
            values[call.node] = call.target(*args, **kwargs)
            continue
        body = [next(waiting)]
        while body[-1].target is not _END:
            body.append(next(waiting))
        values[body[-1].node] = _looped(call.node, args[0], body, values, like)


def _looped(
    start: fx.Node, rows: list[Tensor], body: list[_Call], values: dict[fx.Node, Any], like: Tensor
) -> list[Tensor]:
    """Return the rows after a loop. It must be handed all that it reads, and keep their strides.

    It stands in a branch, for AOTInductor's sake (torch 2.13). That writes over the results of a
    loop that never ran, and crashes on one that reads a view.
    """
    read = dict.fromkeys(n for call in body for n in call.node.all_input_nodes if n in values)
    count, control = len(rows), torch.ops.higher_order

    def plain(*tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.clone(memory_format=torch.contiguous_format) for x in tensors)

    def once(*tensors: Tensor) -> tuple[Tensor, ...]:
        own = {start: tensors[:count], **dict(zip(read, tensors[count:-1], strict=True))}
        _run(body[:-1], own, tensors[-1])
        return plain(*_filled(body[-1].arguments[0][0], own, tensors[-1]))

    def run(*tensors: Tensor) -> tuple[Tensor, ...]:
        return control.while_loop(lambda left, *_: left > 0, once, tensors[:count], tensors[count:])

    given = *plain(*rows, *[values[node] for node in read]), like
    return control.cond(rows[0] > 0, run, lambda *tensors: plain(*tensors[:count]), given)
