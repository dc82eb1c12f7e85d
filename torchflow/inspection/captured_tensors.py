"""The tensors that a function holds: how it reads them, and running it on others in their place.

A slice of a held tensor, such as ``table[i]``, counts as a held tensor itself. So compiled code
takes it as an argument, and does not depend on ``i``.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..numerics.internals import SEES_OPERATIONS, unwatched
from ..numerics.tensors import map_operands, tensors_in
from .dependence import DependenceTracker

Slices = dict[Hashable, tuple[Tensor, Tensor]]  # the whole tensor and its slice

_SLICING = {Tensor.__getitem__, Tensor.select, torch.select, Tensor.narrow, torch.narrow}
_READING = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}
_COPYING = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


def _is_plain(index: Any) -> bool:
    if isinstance(index, tuple):
        return all(map(_is_plain, index))
    if isinstance(index, slice):
        return _is_plain((index.start, index.stop, index.step))
    return type(index) is int or index is None or index is Ellipsis


def _slice_key(op: Any, args: Any, kwargs: Any) -> Hashable:
    if op in _SLICING and not kwargs and _is_plain(args[1:]):
        return id(args[0]), op, repr(args[1:])
    return None


class CallWatcher(TorchFunctionMode):
    """Notes the slicing and reading of tensors in Python, which a ``DependenceTracker`` misses."""

    def __init__(self, tracker: DependenceTracker) -> None:
        super().__init__()
        self.tracker = tracker
        self.slices: Slices = {}

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not SEES_OPERATIONS:
            self.tracker.note_call((args, kwargs), result := op(*args, **(kwargs or {})))
            return result
        lists = [a for a in args if isinstance(a, list | tuple)] if op in _COPYING else []
        if op in _READING or tensors_in(lists):
            self.tracker.reads_values = True
        if (key := _slice_key(op, args, kwargs)) and self.tracker.is_held(args[0]):
            if args[0].requires_grad and not torch.is_grad_enabled():
                self.tracker.stateful = True
            elif key in self.slices:
                return self.slices[key][1]
            else:
                with unwatched():
                    return self.slices.setdefault(key, (args[0], op(*args)))[1]
        return op(*args, **(kwargs or {}))


class StandIns(TorchFunctionMode):
    """While active, each held tensor is replaced by a copy that has no hooks and no history.

    Given a ``device``, the copies are on that one, and so is all that the function makes or moves.
    """

    def __init__(self, held: Sequence[Tensor], slices: Slices, device: str | None = None) -> None:
        super().__init__()
        self.device = device
        self.slices, wanted = slices, torch.is_grad_enabled()
        self.tensors = [
            tensor.detach()
            .to(device or tensor.device, copy=True, memory_format=torch.contiguous_format)
            .requires_grad_(wanted and tensor.requires_grad)
            for tensor in held
        ]
        self.copies = dict(zip(map(id, held), self.tensors, strict=True))

    def _swap(self, tensor: Tensor) -> Tensor:
        return self.copies.get(id(tensor), tensor)

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (key := _slice_key(op, args, kwargs)) in self.slices:
            return self.slices[key][1]  # swapped when it is used, since it may be sliced again
        args, kwargs = map_operands(self._swap, (args, kwargs or {}))
        if self.device:  # all is traced there, whichever device the function asks for
            if kwargs.get("device") is not None:
                kwargs = {**kwargs, "device": self.device}
            if op is Tensor.cuda:
                return args[0]
            if op is Tensor.to and args[1:] and isinstance(args[1], str | int | torch.device):
                args = args[0], self.device, *args[2:]
        return op(*args, **kwargs)
