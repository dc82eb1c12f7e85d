"""Every form that a covariance may take, checked and factorised."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.linalg import semidefinite_cholesky
from ..numerics.tensors import as_list, choose, has_values, identity, stand_in_variance
from ..restorable import Restorable

_ROUNDING = 2e-5  # of correlations; allows for matrices that were computed in float32
_DOUBLINGS = 28  # of the number of steps whose noise a stationary covariance sums


class LearnableCovariance(Restorable):
    """A covariance that stays positive definite and finite whatever the optimiser does.

    Calling it returns the covariance in the form that it was given. The parameters are log
    standard deviations, which stay within a factor of 10⁶ of their start, and for a matrix the
    entries below the diagonal of a triangular factor of the correlations.

    Args:
        initial: A variance, a vector of variances or a matrix.
    """

    start: Tensor
    reach = 13.8  # of a log deviation from its start

    def __init__(self, initial: Any) -> None:
        super().__init__()
        value = torch.as_tensor(initial).detach()
        value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
        root = factorise("LearnableCovariance", value, len(value) if value.ndim else 1, True)
        variances = value.diagonal() if value.ndim == 2 else value
        self.register_buffer("start", variances.log() / 2)
        self.log_scale = nn.Parameter(self.start.clone())
        self.mixing, self.floor = None, 1e-5
        if value.ndim == 2:  # undo the floor that forward() puts under the correlations
            unit = root.double() / variances.double().sqrt()[:, None]
            correlation = unit @ unit.mT
            self.floor = min(self.floor, float(torch.linalg.eigvalsh(correlation)[0]) / 2)
            root = torch.linalg.cholesky(correlation - self.floor * identity(len(unit), unit))
            self.mixing = nn.Parameter((root / root.diagonal()[:, None]).tril(-1).to(value))

    def forward(self) -> Tensor:
        scale = self.log_scale.clamp(self.start - self.reach, self.start + self.reach).exp()
        if self.mixing is None:
            return scale.square()
        unit = identity(len(scale), scale)
        root = nn.functional.normalize(self.mixing.clamp(-1e9, 1e9).tril(-1) + unit, dim=1)
        return scale[:, None] * ((1 - self.floor) * root @ root.mT + self.floor * unit) * scale


@contextmanager
def unbounded(model: nn.Module) -> Iterator[None]:
    """Let a model's learnable covariances go anywhere, and then move their bounds to hold them."""
    modules = [each for each in model.modules() if isinstance(each, LearnableCovariance)]
    for each in modules:
        each.reach = math.log(torch.finfo(each.start.dtype).max) / 2
    try:
        yield
    finally:
        for each in modules:
            del each.reach
            room, value = each.reach - 5, each.log_scale.detach()
            each.start.clamp_(value - room, value + room)


def check_shape(name: str, shape: tuple[int, ...], size: int) -> None:
    """Refuse anything but a variance, ``size`` variances or a square matrix of that size."""
    if shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {shape}, but it describes {size} component(s). "
            f"Pass a scalar, shape ({size},) or shape ({size}, {size})."
        )


def root_of(
    values: Tensor, size: int, definite: bool, retry: bool = False
) -> tuple[Tensor, Tensor]:
    """Return each row's standard deviations or lower factor, and whether it was valid.

    Rounding leaves a matrix of low rank slightly indefinite, and factorising magnifies that. With
    ``retry`` a matrix that fails is factorised again, with variances larger by that rounding.
    """
    if values.ndim < 3:
        values = values.reshape(len(values), -1).expand(-1, size)
        positive = values > 0
        valid = values.isfinite() & (positive if definite else values >= 0)
        return torch.where(positive, torch.where(positive, values, 1).sqrt(), 0), valid.all(1)
    symmetric, scale = (values + values.mT) / 2, values.diagonal(0, 1, 2).abs().sqrt()

    def fits(root: Tensor) -> Tensor:
        close = (root @ root.mT - values).abs() <= _ROUNDING * scale[:, :, None] * scale[:, None]
        return close.flatten(1).all(1)

    valid = fits(root := semidefinite_cholesky(symmetric))
    if retry and not definite:
        wider = semidefinite_cholesky(symmetric * (1 + _ROUNDING / 4 * identity(size, values)))
        root, valid = choose(valid, root, wider), valid | fits(wider)
    return root, valid & (root.diagonal(0, 1, 2) > 0).all(1) if definite else valid


def factorise(name: str, value: Tensor, size: int, definite: bool) -> Tensor:
    """Return standard deviations or a lower factor, or raise an error that names the fault."""
    check_shape(name, tuple(value.shape), size)
    root, valid = root_of(value[None], size, definite)
    if not has_values(value) or valid:
        return root[0]
    root, valid = root_of(value[None], size, definite, retry=True)
    if valid:
        return root[0]
    value = value.detach()
    matrix = value if value.ndim == 2 else torch.diag(value.expand(size))
    scale = matrix.diagonal().abs().sqrt()
    if not matrix.isfinite().all():
        fault = "has entries that are not finite"
    elif ((matrix - matrix.mT).abs() > _ROUNDING * scale[:, None] * scale).any():
        fault = "is not symmetric"
    elif root_of(value[None], size, False, retry=True)[1]:
        fault = "is singular, but must be positive definite. Give every component some variance"
    else:
        smallest = float(torch.linalg.eigvalsh(matrix)[0])
        fault = f"is not positive semidefinite: it has an eigenvalue of {smallest:.3g}"
    raise ValueError(f"{name} {fault}.")


def without_zeros(value: Tensor) -> tuple[Tensor, bool]:
    """Return a sensor's covariance with a negligible variance for each zero, and if it had any."""
    square = value.ndim == 2 and value.shape[0] == value.shape[1]
    if not (zeros := (value.diagonal() if square else value) == 0).any():
        return value, False
    least = stand_in_variance(value.dtype)
    return torch.where(zeros.diag_embed() if square else zeros, least, value), True


def diffuse_axes(value: Tensor, size: int) -> tuple[int, ...]:
    """Return the axes on which a covariance, or the first of several, has a variance of inf."""
    if not has_values(value) or value.shape[-1:] not in ((), (size,)):
        return ()
    variances = value.reshape(-1, *value.shape[-2:])[0].diagonal() if value.ndim > 1 else value
    return tuple(k for k, vague in enumerate(as_list(variances.expand(size) == torch.inf)) if vague)


def finite_part(value: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return a covariance with zeros for its diffuse ``axes``."""
    if not axes:
        return value
    if value.ndim < 2:
        return torch.where(value == torch.inf, 0, value)
    vague = value.diagonal(0, -2, -1) == torch.inf
    return torch.where(vague[..., None] | vague[..., None, :], 0, value)


def stationary_cov(transition_matrix: Any, transition_cov: Any) -> Tensor:
    """Return the covariance P = A P Aᵀ + Q at which linear dynamics settle. It has gradients.

    Give it as ``initial_cov=lambda: stationary_cov(A, Q)``, so that it follows the parameters. It
    is NaN unless every eigenvalue of A is inside the unit circle.

    Args:
        transition_matrix: A; or a number, for one state.
        transition_cov: Q, as a variance, a vector of variances or a matrix.
    """
    power = torch.atleast_2d(torch.as_tensor(transition_matrix))
    if power.shape != (size := len(power), size):
        raise ValueError(f"transition_matrix has shape {tuple(power.shape)}, and is not square.")
    total = torch.as_tensor(transition_cov, dtype=power.dtype, device=power.device)
    check_shape("transition_cov", tuple(total.shape), size)
    total = total if total.ndim == 2 else total * identity(size, power)
    for _ in range(_DOUBLINGS):
        total, power = total + power @ total @ power.mT, power @ power
    return torch.where(power.abs().sum() < 1e-8, (total + total.mT) / 2, torch.nan)


def as_matrix(root: Tensor, leading: int = 0) -> Tensor:
    """Turn standard deviations into a diagonal factor; leave a factor as it is."""
    return torch.diag_embed(root) if root.ndim == leading + 1 else root
