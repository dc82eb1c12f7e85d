"""Tell in a few microseconds that nothing in a fingerprint has changed, values included."""

from dataclasses import is_dataclass
from itertools import chain
from operator import is_
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.internals import version_of
from ..numerics.tensors import has_values, span_of
from .fingerprint import Fingerprint, inside

SMALL = 4096  # entries of a tensor that is compared: a write through ``.data`` leaves no mark


def _bytes_of(tensor: Tensor) -> Tensor:
    """Return a view of the memory that a tensor spans."""
    span = span_of(tensor.shape, tensor.stride())
    return tensor.detach().as_strided((span,), (1,)).view(torch.uint8)


def _has_attributes(part: object) -> bool:
    return isinstance(part, type) or is_dataclass(part)


class ChangeGuard:
    """Tells whether anything in a fingerprint, or any entry of the ``others``, has changed."""

    def __init__(self, fingerprint: Fingerprint, *others: dict[str, Any]) -> None:
        parts = list(fingerprint.parts.values())
        self.tensors = [part for part in parts if isinstance(part, Tensor)]
        self.functions = [p for p in parts if isinstance(p, FunctionType) and inside(p)]
        self.views: list[Any] = [other.values() for other in others]
        for part in parts:
            if isinstance(part, dict):
                self.views += part.keys(), part.values()
            elif isinstance(part, list | set):
                self.views.append(part)
            elif isinstance(part, nn.Module | Tensor) or (_has_attributes(part) and inside(part)):
                own = vars(part).values()
                self.views += own, *(v for v in own if isinstance(v, dict | set) and not v)
        self.filled = [view for view in self.views if len(view)]
        small = [_bytes_of(t) for t in self.tensors if 0 < t.numel() <= SMALL and has_values(t)]
        self.arrays = [view.numpy() for view in small if view.is_cpu]
        self.remote = [
            [v for v in small if v.device == d] for d in {v.device for v in small if not v.is_cpu}
        ]
        self.objects, self.marks = self._objects(), self._marks()

    def _objects(self) -> list[object]:
        return [*chain(*self.filled, *[inside(function) or () for function in self.functions])]

    def _marks(self) -> list[Any]:
        return [
            torch.get_default_dtype(),
            *map(len, self.views),
            *[(t.data_ptr(), t.shape, t.stride(), t.dtype) for t in self.tensors],
            *[(t.requires_grad, version_of(t)) for t in self.tensors],
            *[array.tobytes() for array in self.arrays],
            *[torch.cat(views).cpu().numpy().tobytes() for views in self.remote],
        ]

    def holds(self) -> bool:
        """Return whether everything is certainly as it was when the guard was made."""
        now = self._objects()
        same = len(now) == len(self.objects) and all(map(is_, now, self.objects))
        return same and self._marks() == self.marks
