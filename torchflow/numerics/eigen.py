"""Symmetric eigendecomposition, on a GPU without waiting for it."""

import torch
from torch import Tensor

from .internals import differentiating
from .tensors import identity

_LARGEST_ROTATED = 16


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues, in any order, and eigenvectors of positive semidefinite matrices."""
    matrix = matrix.detach().nan_to_num(0, 0, 0)
    # torch's own routine synchronises a CUDA device, to check for errors.
    rotated = matrix.device.type != "cpu" and matrix.shape[-1] <= _LARGEST_ROTATED
    values, basis = jacobi(matrix) if rotated else torch.linalg.eigh(matrix)
    return values.clamp_min(0), basis


def absolute(matrix: Tensor) -> Tensor:
    """Return symmetric matrices with their eigenvalues made positive, and the first derivative.

    That derivative divides by sums of magnitudes, so equal eigenvalues are harmless.
    """
    if matrix.shape[-1] == 1:
        return matrix.abs()
    unit, fixed = identity(matrix.shape[-1], matrix), matrix.detach()
    basis = eigh(fixed + fixed.abs().sum((-2, -1), keepdim=True) * unit)[1]
    rotated = basis.mT @ matrix @ basis
    values = rotated.detach().diagonal(0, -2, -1)[..., None]
    sizes = values.abs()
    inner = sizes * unit
    if differentiating():
        slopes = (values + values.mT) / (sizes + sizes.mT).clamp_min(1e-30)
        inner = inner + slopes * (rotated - rotated.detach())
    return basis @ inner @ basis.mT


def inverse_square_root(matrix: Tensor) -> Tensor:
    """Return the symmetric inverse root of positive definite matrices, and its first derivative.

    That derivative divides by sums of roots, so equal eigenvalues are harmless.
    """
    values, basis = eigh(matrix)
    roots = values.clamp_min(torch.finfo(matrix.dtype).eps * values.amax(-1, True)).sqrt()[
        ..., None
    ]
    found = basis @ (basis.mT / roots)
    if differentiating():
        change = basis.mT @ (matrix - matrix.detach()) @ basis
        found = found - basis @ (change / (roots * roots.mT * (roots + roots.mT))) @ basis.mT
    return found


def jacobi(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Run a fixed number of Jacobi sweeps."""
    size = matrix.shape[-1]
    unit, index = identity(size, matrix), torch.arange(size, device=matrix.device)
    basis, bits = unit.expand_as(matrix), (size - 1).bit_length()
    for mask in [*range(1, 2**bits)] * (3 + 2 * bits):  # each i turns against i XOR mask, at once
        pairs = ((index[:, None] ^ index) == mask).to(matrix.dtype)
        diagonal = matrix.diagonal(0, -2, -1)
        off, gap = ((matrix + matrix.mT) * pairs).sum(-1), diagonal @ pairs - diagonal
        ahead = torch.where(gap == 0, index < (index ^ mask), gap > 0)
        radius = torch.hypot(gap, off)
        tangent = torch.where(off == 0, 0, off / torch.where(ahead, gap + radius, gap - radius))
        rotation = (unit + tangent[..., None] * pairs) * (1 + tangent[..., None] ** 2).rsqrt()
        matrix, basis = rotation.mT @ matrix @ rotation, basis @ rotation
    return matrix.diagonal(0, -2, -1), basis
