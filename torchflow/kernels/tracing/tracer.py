"""Turn the operations that torch runs into a scalar program.

Every storage gets a shadow: an array holding the program's value for each of its entries. Views and
in-place operations then need no rules, and torch itself can shuffle the shadows.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...numerics.internals import DispatchMode, is_absent, mutates, storage_of
from ...numerics.tensors import map_operands, tensors_in
from .matrix_routines import UnrolledMatrixExp
from .program import NUMPY, ZERO, Program, TooLarge, Unsupported
from .rules.elementwise import ARITHMETIC, TESTS
from .rules.indexing import INDEXING
from .rules.matrices import INEXACT, PRODUCTS
from .rules.reductions import REDUCTIONS, SEARCHES
from .values import MAX_ENTRIES, Values

SHUFFLES = frozenset(
    "cat stack clone _unsafe_view repeat flip roll tril triu diag_embed select_backward "
    "slice_backward diagonal_backward".split()
)
RULES = ARITHMETIC | TESTS | REDUCTIONS | SEARCHES | PRODUCTS | INDEXING
_FACTORIES = frozenset(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty "
    "new_empty_strided".split()
)
_CONDITIONS = {"where": 0, "masked_fill": 1}  # operands that keep their own dtype
_UNREADABLE = np.iinfo(np.int64).max


class Tracer(DispatchMode):
    """While active, records into ``program`` what is computed from its inputs."""

    def __init__(self, limit: int) -> None:
        super().__init__()
        self.program = Program(limit)
        self.shadows: dict[int, tuple[Tensor, np.ndarray]] = {}  # the tensor pins its address

    def add_input(self, tensor: Tensor, table: bool = False) -> None:
        """Take a contiguous tensor that fills its storage. A ``table`` is shared by all rows."""
        if tensor.dtype not in NUMPY:
            raise Unsupported(f"it has a {tensor.dtype} tensor")
        if table:
            self.program.tables.add(len(self.program.input_dtypes))
        first = self.program.add_input(tensor.numel(), tensor.dtype)
        self.shadows[storage_of(tensor)] = tensor, first - np.arange(tensor.numel())

    def assign(self, tensor: Tensor, ids: Any) -> None:
        """Say which values a tensor holds."""
        if tensor.dtype not in NUMPY:
            raise Unsupported(f"it has a {tensor.dtype} tensor")
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        self.shadows.setdefault(storage_of(tensor), (tensor, np.full(size, ZERO)))
        self._shadow(tensor)[...] = np.reshape(ids, tensor.shape)

    @contextmanager
    def exactly(self) -> Iterator[None]:
        """Inside this context, record a user's own formula without simplifying it."""
        before, self.program.exact = self.program.exact, True
        try:
            with nullcontext() if before else UnrolledMatrixExp(self._give_up_where):
                yield
        finally:
            self.program.exact = before

    def _give_up_where(self, condition: Tensor) -> None:
        self.values(condition).is_fault()

    def values(self, tensor: Tensor) -> Values:
        """Return the values of a tensor's entries."""
        ids = self._shadow(tensor).copy()
        if (ids == _UNREADABLE).any():
            raise Unsupported("it reads an LU factorisation")
        return Values(self.program, ids, tensor.dtype)

    def _shadow(self, tensor: Tensor, fresh: bool = False) -> np.ndarray:
        if is_absent(tensor) or not tensor.numel():
            return np.full(tensor.shape, ZERO)
        if (key := storage_of(tensor)) not in self.shadows:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            if not fresh:
                raise Unsupported("it reads a tensor that it was not seen to hold")
            if size > MAX_ENTRIES:
                raise TooLarge(f"it makes a tensor of {size} entries")
            self.shadows[key] = tensor, np.full(size, ZERO)
        owner, flat = self.shadows[key]
        if owner.dtype != tensor.dtype or tensor.is_neg():
            raise Unsupported("it views a tensor as another dtype")
        strides = [8 * stride for stride in tensor.stride()]
        return np.ndarray(tensor.shape, np.int64, flat.data, 8 * tensor.storage_offset(), strides)

    def constants(self, tensor: Any) -> Values:
        """Return a tensor's present entries, as constants."""
        if not isinstance(tensor, Tensor) or tensor.dtype not in NUMPY:
            raise Unsupported("it reads a tensor's entries in Python, or has an unusual dtype")
        if tensor.numel() > MAX_ENTRIES:
            raise TooLarge(f"it makes a tensor of {tensor.numel()} entries")
        if is_absent(tensor):
            return self.values(tensor)
        numbers = np.array(tensor.detach().numpy(), order="C").reshape(-1)
        _, first, places = np.unique(numbers.view(f"u{numbers.itemsize}"), True, True)
        literals = np.array([self.program.constant(numbers[i], tensor.dtype) for i in first], int)
        return Values(self.program, literals[places].reshape(tensor.shape), tensor.dtype)

    def _literal(self, tensor: Tensor) -> Tensor:
        """Return the constants that stand for a tensor. Its own entries may be 0 × infinity."""
        numbers = [self.program.constants[value] for value in self._shadow(tensor).flat]
        return torch.from_numpy(np.array(numbers, NUMPY[tensor.dtype]).reshape(tensor.shape))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__.rstrip("_")
        aliases = op.is_view or torch.Tag.inplace_view in op.tags
        if name == "_linalg_check_errors" or (aliases and name != "lift_fresh"):
            return op(*args, **kwargs)
        draws = torch.Tag.nondeterministic_seeded in op.tags
        if draws or any(isinstance(option, Tensor) for option in kwargs.values()):
            raise Unsupported(f"it uses {op}")
        if getattr(kwargs.get("device"), "type", "cpu") not in ("cpu", "meta"):  # torch's default
            kwargs = kwargs | {"device": torch.device("cpu")}
        result = op(*args, **kwargs)
        result = result.cpu() if name == "lift_fresh" else result
        if getattr(result, "is_meta", False):  # torch finds the shape of a product with zeros so
            return result
        outputs = result if isinstance(result, list | tuple) else [result]
        found = self._lower(name, op, args, kwargs, outputs)
        for output, values in zip(outputs, found, strict=True):
            shadow = self._shadow(output, fresh=True)
            ids = np.array(_UNREADABLE) if values is None else values.to(output.dtype).ids
            shadow[...] = ids.reshape(shadow.shape) if ids.size == shadow.size else ids
        return result

    def _lower(self, name: str, op: Any, args: Any, kwargs: Any, outputs: Any) -> Sequence[Any]:
        """Return the values of each output."""
        tensors = tensors_in(args)
        if "empty" in name:
            return [Values(self.program, ZERO, outputs[0].zero_().dtype)]
        if name in _FACTORIES or name == "lift_fresh" or not tensors:
            return [self.constants(output) for output in outputs]
        constants = self.program.constants
        if all(value in constants for t in tensors for value in self._shadow(t).flat):
            result = op(*map_operands(self._literal, args), **kwargs)
            return map_operands(self.constants, result if len(outputs) > 1 else [result])
        rule = RULES.get(name) or (None if self.program.exact else INEXACT.get(name))
        if name in SHUFFLES:
            dtype = outputs[0].dtype
            ids = map_operands(lambda t: torch.from_numpy(self.values(t).to(dtype).ids), args)
            return [Values(self.program, op(*ids, **kwargs).numpy(), dtype)]
        if rule is None:
            raise Unsupported(f"it uses {op}")
        try:
            found = rule(*self._operands(name, op, args, outputs[0].dtype), **kwargs)
        except TypeError as error:
            raise Unsupported(f"it uses {op} with other options than the usual") from error
        return found if isinstance(found, list | tuple) else [found]

    def _operands(self, name: str, op: Any, args: Any, dtype: torch.dtype) -> list[Any]:
        """Return the arguments as values, in the dtype that torch computes in."""
        if name in INDEXING or name in SEARCHES:
            return list(map_operands(self.values, args))
        mixes = mutates(op) and name not in ("copy", "fill", "masked_fill")
        if name in TESTS or (mixes and not name.startswith("logical") and args[1:]):
            dtype = torch.result_type(args[0], args[1 if args[1:] and args[1] is not None else 0])
        operands = [
            argument.to(dtype)
            if isinstance(argument, Values) and place != _CONDITIONS.get(name)
            else argument
            for place, argument in enumerate(map_operands(self.values, args))
        ]
        return [Values(self.program, ZERO, dtype).lift(operands[0]), *operands[1:]]
