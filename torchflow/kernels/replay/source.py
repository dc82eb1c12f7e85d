"""Write recorded operations as Python, in which each is one direct call into torch."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ...numerics.internals import DispatchMode, returns_a_list
from .fusion import Launch
from .tape import Call, Tape, View, map_views

_BINARY = frozenset("add sub mul div eq ne lt le gt ge".split())
_COSTLY = frozenset("softplus softplus_backward sigmoid silu gelu elu exp log log1p expm1".split())


class _Reached(Exception):
    """Stops a trial call at the first operation that it asks of torch."""


class _FirstOperation(DispatchMode):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise _Reached(op, args, kwargs or {})


def _text(arguments: Any) -> str:
    """Return text that tells arguments apart, with tensors by their identity."""
    if isinstance(arguments, dict):
        return _text(sorted(arguments.items()))
    if isinstance(arguments, list | tuple):
        return f"[{', '.join(map(_text, arguments))}]"
    return f"#{id(arguments)}" if isinstance(arguments, Tensor) else repr(arguments)


def quickest(op: Any, args: Any, kwargs: Any) -> Callable[..., Any]:
    """Return torch's own function or method for a call, if it means the same; else the operator.

    Those read their arguments in half the time.
    """
    name = op.overloadpacket.__name__
    for candidate in filter(None, (getattr(home, name, None) for home in (torch, Tensor))):
        try:
            with _FirstOperation():
                candidate(*args, **kwargs)
        except _Reached as reached:
            if reached.args[0] is op and _text(reached.args[1:]) == _text((args, kwargs)):
                return candidate
        except Exception:  # it takes other arguments
            continue
    return op


class Source:
    """Gathers lines of Python, and the objects that they name.

    Block k is the variable ``vk``. Views are made where they are first needed.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape, self.lines = tape, list[str]()
        self.objects: dict[str, Any] = {f"v{k}": value for k, value in tape.constants.items()}
        self.views: dict[str, str] = {}  # the variables of the views that are in scope
        self.indent = 0

    def line(self, text: str) -> None:
        """Add a line at the present indentation."""
        self.lines.append("    " * self.indent + text)

    def name(self, view: View) -> str:
        """Return the variable that holds a view, and add the line that makes it if need be."""
        block = f"v{view.block}"
        if view.window == self.tape.whole(view.block).window:
            return block
        if (key := repr(view)) not in self.views:
            self.views[key] = f"w{len(self.lines)}"
            offset = f", {block}.storage_offset() + {view.offset}" if view.offset else ""
            self.line(
                f"{self.views[key]} = {block}.as_strided({view.shape}, {view.stride}{offset})"
            )
        return self.views[key]

    def write(self, calls: list[Call], kept: Iterable[int] | None = None) -> None:
        """Add some calls. If blocks to keep are named, each other is freed after its last use."""
        last = {block: call for call in calls for block in call.reads + call.writes}
        made = {block for call in calls for block in call.results if block is not None}
        passing = set() if kept is None else made.difference(kept)
        for call in calls:
            spent = {block for block in passing.intersection(call.reads) if last[block] is call}
            targets = ", ".join("_" if block is None else f"v{block}" for block in call.results)
            if isinstance(call.op, Launch):
                arguments = ", ".join(map(self.name, call.args))
                self.line(f"[{targets}] = {self._object(call.op)}({arguments})")
            else:
                unpack = "," * (len(call.results) == 1 and returns_a_list(call.op))
                self.line(f"{targets or '_'}{unpack} = {self._in_torch(call, spent)}")
            for block in passing.intersection(call.reads + call.writes):
                if last[block] is call:
                    views = [k for k in self.views if k.startswith(f"View({block},")]
                    self.line(f"del {', '.join([f'v{block}', *map(self.views.pop, views)])}")

    def compiled(self, name: str) -> Callable[..., Any]:
        """Run the lines, and return the function of this name that they define."""
        scope = dict(self.objects)
        exec(compile("\n".join(self.lines), "<torchflow replay>", "exec"), scope)
        return scope[name]

    def _in_torch(self, call: Call, spent: set[int]) -> str:
        call = self._with_tensor_operand(call)
        op = self._in_place(call, spent) or call.op
        arguments = [self.expression(value) + self._packing(call, value) for value in call.args]
        arguments += [f"{key}={self.expression(value)}" for key, value in call.kwargs.items()]
        function = self._object(quickest(op, *map_views(self._example, call[1:3])))
        return f"{function}({', '.join(arguments)})"

    def _with_tensor_operand(self, call: Call) -> Call:
        """Return a call with a tensor for its number. torch would make one each time."""
        name, args = call.op.overloadpacket.__name__, call.args
        if name.rstrip("_") not in _BINARY or len(args) != 2 or type(args[1]) not in (int, float):
            return call
        if (dtype := self.tape.blocks[args[0].block].dtype) not in (
            torch.float32,
            torch.float64,
        ) or call.kwargs:
            return call
        number = torch.tensor(args[1], dtype=dtype, device="cpu")
        return call._replace(op=call.op.overloadpacket.Tensor, args=[args[0], number])

    def _packing(self, call: Call, value: Any) -> str:
        """Return the text that copies a sliced argument of a costly function into one piece.

        torch's CPU loops use vectors only along runs of entries, which a slice cuts short.
        """
        if not (isinstance(value, View) and call.op.overloadpacket.__name__ in _COSTLY):
            return ""
        example, result = self._example(value), self.tape.blocks[call.writes[0]]
        sliced = example.is_cpu and example.numel() >= 512 and 0 not in value.stride
        return ".contiguous()" * (sliced and result.is_contiguous() and not example.is_contiguous())

    def _in_place(self, call: Call, spent: set[int]) -> Any:
        """Return the form of an operation that overwrites its first argument, if that is ``spent``.

        Memory that is used again is still in the cache.
        """
        first, result = call.args[0] if call.args else None, call.results[0]
        if not (isinstance(first, View) and first.block in spent and result is not None):
            return None
        old, new = self.tape.blocks[first.block], self.tape.blocks[result]
        alike = first.window == self.tape.whole(result).window and old.dtype == new.dtype
        if not (
            alike and torch.Tag.pointwise in call.op.tags and call.reads.count(first.block) == 1
        ):
            return None
        name, overload = call.op.__name__.split(".")
        return getattr(getattr(torch.ops.aten, f"{name}_", None), overload, None)

    def _example(self, view: View) -> Tensor:
        whole = self.tape.blocks[view.block]
        return whole.as_strided(view.shape, view.stride, whole.storage_offset() + view.offset)

    def _object(self, value: Any) -> str:
        self.objects[name := f"o{len(self.objects)}"] = value
        return name

    def expression(self, value: Any) -> str:
        """Return the text for a view, a constant, or a list of such."""
        if isinstance(value, View):
            return self.name(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.expression, value))}]"
        return repr(value) if type(value) in (int, bool, type(None)) else self._object(value)
