"""The exponential of a small matrix, as products that can be traced and differentiated.

torch's own chooses its method by the entries, and its derivative is the exponential of a matrix
twice as large. This one always scales by the same power of two, sums a series, and squares.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NAMES = frozenset((torch.linalg.matrix_exp, torch.matrix_exp, Tensor.matrix_exp))
_LARGEST = 6  # rows
_SQUARINGS = 7
_REACH = 0.25  # the size of a scaled matrix, up to which the series is exact to rounding


def _exponential(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the exponentials, and where they are beyond the series' reach.

    It works on exp(A) - I, so that scaling a small matrix down costs no digits.
    """
    scaled = matrix * 0.5**_SQUARINGS
    square = scaled @ scaled
    cube = square @ scaled
    found: Any = None
    for low in reversed(range(0, 12 if matrix.dtype == torch.float64 else 6, 3)):
        terms = [x * (1 / math.factorial(low + k)) for k, x in enumerate((scaled, square, cube), 1)]
        found = sum(terms, 0 if found is None else cube @ found)
    for _ in range(_SQUARINGS):
        found = 2 * found + found @ found
    sizes = [x.detach().abs().sum(-1).amax(-1) for x in (square, cube)]
    unit = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return unit + found, (sizes[0] > _REACH**2) | (sizes[1] > _REACH**3)


class UnrolledMatrixExp(TorchFunctionMode):
    """While active, ``matrix_exp`` of a small matrix is written out.

    Args:
        give_up_where: Is told where a matrix is too large in value, so that torch must take over.
    """

    def __init__(self, give_up_where: Callable[[Tensor], None]) -> None:
        super().__init__()
        self.give_up_where = give_up_where

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op not in _NAMES or not args or args[0].shape[-1] > _LARGEST:
            return op(*args, **(kwargs or {}))
        found, beyond = _exponential(args[0])
        self.give_up_where(torch.func.debug_unwrap(beyond))
        return found
