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
_RESHAPES = (
    _aten.view.default,
    _aten._unsafe_view.default,
)  # which a compiler's strides may not allow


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
        sizes, self.calls = [len(example[0]) for example in examples], list[Any]()
        if [n.target for n in first.graph.nodes] != [n.target for n in second.graph.nodes]:
            raise Unsupported("its operations depend on the size of the batch")
        names: dict[str, str] = {}  # torch's own for constants would clash with an export's
        for a, b in zip(first.graph.nodes, second.graph.nodes, strict=True):
            target = _aten.reshape.default if a.target in _RESHAPES else a.target
            if a.op == "get_attr":
                target = names.setdefault(a.target, f"held{len(names)}")
                held = getattr(first, a.target).detach()
                self.register_buffer(target, held.clone(memory_format=torch.contiguous_format))
            elif getattr(target, "namespace", "aten") not in ("aten", "prims"):
                raise Unsupported(f"it uses {target}, which torch alone does not have")
            self.calls.append((a, target, _merged((a.args, a.kwargs), (b.args, b.kwargs), sizes)))

    def forward(self, *arguments: Tensor) -> Any:
        values, given, batch = dict[fx.Node, Any](), iter(arguments), arguments[0].shape[0]

        def filled(value: Any) -> Any:
            if isinstance(value, _Line):
                return value.slope * batch + value.offset
            if isinstance(value, dict):
                return {key: filled(item) for key, item in value.items()}
            if isinstance(value, list):
                return [filled(item) for item in value]
            return values[value] if isinstance(value, fx.Node) else value

        for node, target, (args, kwargs) in self.calls[:-1]:
            if node.op == "call_function":
                values[node] = target(*filled(args), **filled(kwargs))
            else:
                values[node] = next(given) if node.op == "placeholder" else getattr(self, target)
        return filled(self.calls[-1][2][0][0])
