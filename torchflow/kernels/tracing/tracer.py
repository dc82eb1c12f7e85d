"""Turn one evaluation of a function into a scalar program.

Every storage gets a shadow: an integer tensor holding the program's value for each of its entries.
Views and in-place operations then need no rules, and torch itself can shuffle the shadows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from .program import ZERO, Program, TooLarge, Unsupported
from .rules import RULES, Values, each

_MAX_ENTRIES = 40_000
_UNKNOWN = np.iinfo(np.int64).max

_SHUFFLES = frozenset(
    "cat stack clone _unsafe_view repeat flip roll tril triu diag_embed select_backward "
    "slice_backward diagonal_backward select_scatter slice_scatter diagonal_scatter".split()
)
_LOOKUPS = frozenset(("index", "index_select", "gather"))
_FACTORIES = frozenset(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty "
    "new_empty_strided".split()
)
_UNINITIALISED = frozenset(
    ("empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided")
)
_BOOLEAN = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
_BOOLEAN |= {"add": "logical_or"}


class Tracer(TorchDispatchMode):
    """While active, records into ``program`` what is computed from ``inputs``."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.program = Program()
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self.input_of: dict[int, int] = {}
        for index, tensor in enumerate(inputs):
            size, key = _entries(tensor).numel(), tensor.untyped_storage()._cdata
            first = self.program.add_input(size)
            self.shadows.setdefault(key, (tensor, first - torch.arange(size, device="cpu")))
            self.input_of.setdefault(key, index)

    def shadow(self, tensor: Tensor, fresh: bool = False) -> Tensor:
        """Return the values of a tensor's entries. One not seen before is a constant."""
        if tensor._is_zerotensor():
            return torch.full(tensor.shape, ZERO, device="cpu")
        key = tensor.untyped_storage()._cdata
        if key not in self.shadows:
            entries = _entries(tensor)
            if tensor.is_complex():
                raise Unsupported("it makes a complex tensor")
            if len(entries) > _MAX_ENTRIES:
                raise TooLarge(f"it makes a tensor of {len(entries)} entries")
            values = np.full(len(entries), ZERO) if fresh else self.constants(entries)
            self.shadows[key] = tensor, torch.from_numpy(values)  # the tensor pins its address
        flat = self.shadows[key][1]
        return flat.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def values(self, tensor: Tensor) -> Values:
        """Return ``shadow`` as an array."""
        return self.shadow(tensor).numpy()

    def constants(self, tensor: Tensor) -> Values:
        """Return a tensor's entries as literals."""
        numbers, places = np.unique(tensor.detach().double().numpy(), return_inverse=True)
        literals = np.array([self.program.constant(number) for number in numbers], int)
        return literals[places].reshape(tensor.shape)

    def is_constant(self, arguments: Any) -> bool:
        """Return whether no tensor among the arguments depends on the inputs."""
        tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor)]
        constants = self.program.constants
        return all(value in constants for t in tensors for value in self.values(t).flat)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__.rstrip("_")
        if op.is_view or torch.Tag.inplace_view in op.tags or name == "_linalg_check_errors":
            return op(*args, **kwargs)
        constant = name in _FACTORIES or self.is_constant((args, kwargs))
        values = None
        if not constant:
            values = self.lower(name, op, args, kwargs)
            if values is None:
                return self.decompose(op, args, kwargs)
        result = op(*args, **kwargs)
        outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        if name in _UNINITIALISED:
            result.zero_()
        if values is None:
            values = [self.constants(output) for output in outputs]
        for output, value in zip(outputs, values, strict=True):
            if not output._is_zerotensor():
                value = np.full(output.shape, _UNKNOWN) if value is None else np.array(value)
                self.shadow(output, fresh=True).copy_(torch.from_numpy(value).view(output.shape))
        return result

    def lower(self, name: str, op: Any, args: Any, kwargs: Any) -> Sequence[Any] | None:
        """Return the values of each output, or None if there is no rule."""
        if name in _SHUFFLES:
            return [op(*tree_map_only(Tensor, self.shadow, args), **kwargs).numpy()]
        if name in _LOOKUPS and self.is_constant(args[1:]):
            return [op(self.shadow(args[0]), *args[1:], **kwargs).numpy()]
        if name == "index":
            return [self.look_up(*args)]
        if name == "index_put" and self.is_constant(args[1]):
            return [self.put(*args)]
        if name == "_to_copy":
            return [self.convert(args[0], kwargs.get("dtype") or args[0].dtype)]
        if name == "copy":
            return [np.broadcast_to(self.convert(args[1], args[0].dtype), args[0].shape)]
        if name in _BOOLEAN and all(getattr(a, "dtype", None) == torch.bool for a in args):
            name = _BOOLEAN[name]
        if name not in RULES or (name == "round" and kwargs):
            return None
        arrays, options = tree_map_only(Tensor, self.values, (args, kwargs))
        if max(getattr(array, "size", 0) for array in arrays) > _MAX_ENTRIES:
            raise TooLarge(f"it applies {name} to more than {_MAX_ENTRIES} entries")
        values = RULES[name](self.program, *arrays, **options)
        return values if isinstance(values, list | tuple) else [values]

    def decompose(self, op: Any, args: Any, kwargs: Any) -> Any:
        """Trace torch's own statement of an operation in simpler ones."""
        with self:
            if op.overloadpacket is torch.ops.aten.linalg_vector_norm and args[1:2] in ((), (2,)):
                return args[0].square().sum(*args[2:]).sqrt()
            result = op.decompose(*args, **kwargs)
            if result is NotImplemented and op in decomposition_table:
                result = decomposition_table[op](*args, **kwargs)
        if result is NotImplemented:
            raise Unsupported(f"it uses {op}")
        return result

    def convert(self, tensor: Tensor, dtype: torch.dtype) -> Values:
        """Return the values of a tensor cast to ``dtype``."""
        values = self.values(tensor)
        if dtype == torch.bool:
            return RULES["ne"](self.program, values, 0)
        truncate = tensor.is_floating_point() and not dtype.is_floating_point
        return RULES["trunc"](self.program, values) if truncate else values

    def put(self, target: Tensor, indices: Any, source: Tensor, accumulate: bool = False) -> Values:
        """Return ``target`` with ``source`` written or added at constant indices."""
        numbering = torch.arange(target.numel(), device="cpu").view(target.shape)
        places = torch.ops.aten.index(numbering, indices).numpy()
        values = self.values(target).flatten()
        sources = np.broadcast_to(self.values(source), places.shape)
        for place, value in zip(places.flat, sources.flat, strict=True):
            values[place] = (
                self.program.add(int(values[place]), int(value)) if accumulate else value
            )
        return values

    def look_up(self, table: Tensor, indices: Sequence[Tensor | None]) -> Values:
        """Return entries of an input, such as a map, at indices known only at run time."""
        source, p = self.input_of.get(table.untyped_storage()._cdata), self.program
        if source is None or any(i is None or i.dtype == torch.bool for i in indices):
            raise Unsupported("it indexes a computed tensor, or by a mask")
        offset = np.array(p.constant(int(table.storage_offset())))
        for index, size, stride in zip(indices, table.shape, table.stride(), strict=False):
            assert index is not None
            code = f"checked({{0}}, {size}, frame) * {stride}.0"
            offset = each(
                p, lambda o, i, c=code: p.add(o, p.apply(c, i)), offset, self.values(index)
            )
        for size, stride in list(zip(table.shape, table.stride(), strict=True))[len(indices) :]:
            steps = np.array([p.constant(i * stride) for i in range(size)])
            offset = each(p, p.add, offset[..., None], steps)
        return each(p, lambda o: p.apply(f"gather(INPUT{source}, {{0}})", o), offset)

    def results(self, outputs: Sequence[Tensor]) -> list[list[int]]:
        """Return the values of the outputs, flattened."""
        with _disable_current_modes():
            values = [self.values(output).ravel().tolist() for output in outputs]
        operands = [node.operands for node in self.program.nodes]
        if any(_UNKNOWN in group for group in (*values, *operands)):
            raise Unsupported("it reads an LU factorisation")
        return values


def _entries(tensor: Tensor) -> Tensor:
    """Return the whole storage behind a tensor, flat."""
    size = tensor.untyped_storage().nbytes() // tensor.element_size()
    return tensor.detach().as_strided((size,), (1,), 0)
