"""Eigenvalues of symmetric matrices, and the functions of a matrix that are made of them."""

from typing import Any

import torch
from torch import Tensor

from .internals import differentiating
from .tensors import identity


def _batched(info: Any, axes: Any, matrix: Tensor) -> Any:
    return torch.ops.torchflow.eigh(matrix.movedim(axes[0], 0)), (0, 0)


# torch's routine waits for a GPU, and takes matrices above 32 × 32 one at a time. So there it is an
# operator, for which ``kernels.cuda.operators`` has a kernel.
_library = torch.library.Library("torchflow", "FRAGMENT")
_library.define("eigh(Tensor matrix) -> (Tensor, Tensor)")
_library.impl("eigh", torch.linalg.eigh, "CompositeExplicitAutograd")
torch.library.register_vmap("torchflow::eigh", _batched, lib=_library)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues and eigenvectors of positive semidefinite matrices."""
    matrix = matrix.detach().nan_to_num(0, 0, 0)
    values, basis = (torch.linalg if matrix.is_cpu else torch.ops.torchflow).eigh(matrix)
    return values.clamp_min(0), basis


def eigenvectors(matrix: Tensor) -> Tensor:
    """Return the eigenvectors of symmetric matrices as columns, from the greatest |eigenvalue|.

    Two rounds of perturbation give them their derivatives, except between equal eigenvalues.
    """
    unit, fixed = identity(matrix.shape[-1], matrix), matrix.detach()
    if len(unit) == 1:
        return torch.ones_like(matrix)
    scale = fixed.abs().sum((-2, -1), keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)
    basis, matrix = eigh(fixed / scale + unit)[1], matrix / scale
    sizes = (basis.mT @ matrix.detach() @ basis).diagonal(0, -2, -1).abs()[..., None]
    ahead = (sizes.mT > sizes) | ((sizes.mT == sizes) & (torch.ones_like(unit).tril(-1) > 0))
    places = torch.ones_like(unit).tril(-1).sum(1)
    basis = basis @ (ahead.to(unit).sum(-1, keepdim=True) == places).to(unit)
    for _ in range(2 * differentiating()):
        rotated = basis.mT @ matrix @ basis
        gaps = rotated.diagonal(0, -2, -1)[..., None, :] - rotated.diagonal(0, -2, -1)[..., None]
        turn = rotated * gaps / (gaps.square() + (1e3 * torch.finfo(matrix.dtype).eps) ** 2)
        basis = basis @ (unit + turn + turn @ turn / 2)
    return basis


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
