"""A model regressed on its state about a Gaussian at each step: linear dynamics, quadratic logs."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.eigen import eigh
from ..numerics.linalg import cholesky
from ..numerics.randomness import Random
from ..numerics.tensors import choose, finite, identity
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.inputs import Inputs
from ..statespace.observations import Frame, Frames
from ..update.linear import at_prior_mean
from ..update.whitened import Update

_MOST_HELD = 2**22  # entries of the values at all points
_DEEPEST = 30.0  # a log density counts as at most this far below its highest


class Link(NamedTuple):
    """Offsets from the Gaussians' means follow δ' = gain δ + shift + N(0, noise).

    What is observed after δ has the log density slopeᵀ δ - δᵀ curvature δ / 2. Vectors are columns.
    """

    gain: Tensor
    shift: Tensor
    noise: Tensor
    slope: Tensor
    curvature: Tensor


def _squares(z: Tensor) -> Tensor:
    rows, columns = torch.tril_indices(z.shape[1], z.shape[1], device=z.device)
    return z[:, rows] * z[:, columns]


@cache
def _design(size: int, quadratic: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return points ``(K, d)`` of mean zero and unit covariance, and what fits a quadratic."""
    half = max(16, 2 * size, quadratic * (size + 1) * (size + 2))
    uniform = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(half).double().cpu()
    z = torch.special.ndtri(uniform.clamp(1e-4, 1 - 1e-4))
    z = torch.cat([z, -z])
    z = z @ torch.linalg.cholesky(z.mT @ z / len(z)).inverse().mT
    fit = torch.cat([z[:, :1] ** 0, _squares(z)], 1).pinverse()[1:] if quadratic else z
    return z.to(device), fit.to(device)


def _residual(update: Update) -> tuple[Tensor, Tensor]:
    return update.residual(update.origin)


def _line(values: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, slope and a root of the residual covariance of ``values (R, K, n)``."""
    values = values.double().mT
    mean = values.mean(2, keepdim=True)
    slope = (values - mean) @ z / len(z)
    return mean, slope, (values - mean - slope @ z.mT) / len(z) ** 0.5


def _from_residuals(residuals: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return a log density's slope and curvature, from a line fitted to whitened residuals."""
    mean, slope, errors = _line(residuals, z)
    both = torch.cat([mean, slope], 2)
    if errors.shape[1] > errors.shape[2]:  # many observations, of which few directions matter
        rest = torch.linalg.qr(torch.cat([errors, both], 2), mode="r").R
        errors, both = rest.split([errors.shape[2], both.shape[2]], 2)
    noise = identity(errors.shape[1], errors) + errors @ errors.mT
    both = torch.linalg.solve_triangular(cholesky(noise), both, upper=False)
    products = both[..., 1:].mT @ both
    return -products[..., :1], products[..., 1:]


def _from_logs(logs: Tensor, z: Tensor, fit: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope and curvature of a concave quadratic that is fitted to log densities."""
    logs = (logs - logs.amax(1, keepdim=True)).double().clamp_min(-_DEEPEST).nan_to_num(0)
    rows, columns = torch.tril_indices(z.shape[1], z.shape[1], device=z.device)
    half = logs.new_zeros(len(logs), z.shape[1], z.shape[1])
    half[:, rows, columns] = -logs @ fit.mT
    values, vectors = eigh(half + half.mT)
    return _line(logs[..., None], z)[1].mT, vectors * values[:, None] @ vectors.mT


def _regress(
    bound: BoundStateSpaceModel, frame: Frame, means: list[Tensor], roots: list[Tensor]
) -> Link:
    """Regress R steps, given the Gaussians before them and at them. The logs are of the latter."""
    density, space = bound.sensor.kind is not Update, bound.space
    z, fit = _design(bound.dimension, density, frame.y.device)
    before, now = (
        space.retract(mean[:, None], z @ root.mT).to(frame.y)
        for mean, root in zip(means, roots, strict=True)
    )
    random = Random.private(frame.y)
    prepared = bound.prepare_update(Cloud(before), frame, len(z), random)
    fields = prepared.problem.fields
    shift, gain, errors = _line(space.difference(fields.mean, means[1][:, None]), z)
    noise = (fields.factor.double() @ fields.factor.double().mT).mean(1) + errors @ errors.mT
    problem = prepared.problem.with_fields(
        mean=now, factor=fields.factor[:1, :1], whitener=fields.whitener.mean(1, keepdim=True)
    )
    if density:
        (logs,) = problem.map(at_prior_mean, order=0)
        slope, curvature = _from_logs(logs.view(problem.shape), z, fit)
    else:
        residuals, valid = (x.unflatten(0, problem.shape) for x in problem.map(_residual, order=0))
        slope, curvature = _from_residuals(choose(valid.all(1), residuals, 0), z)
    if prepared.log_weights is not None:  # where the dynamics fail, nothing is passed back
        gain = choose(finite(prepared.log_weights).all(1), gain, 0)
    old, new = (
        torch.linalg.solve_triangular(r, identity(z.shape[1], z), upper=False) for r in roots
    )
    return Link(gain @ old, shift, noise, new.mT @ slope, new.mT @ curvature @ new)


def regressed(
    bound: BoundStateSpaceModel, y: Tensor, inputs: Inputs, mean: Tensor, root: Tensor
) -> Link:
    """Return the steps after the first, ``(T - 1, B, ...)``, each with its own observation's logs.

    Steps are taken together as one batch, unless a function reads large tensors by sequence.
    """
    frames, batch, parts = Frames(y, inputs, 0), y.shape[1], []
    points = len(_design(bound.dimension, bound.sensor.kind is not Update, y.device)[0])
    length = max(1, _MOST_HELD // (batch * points * (y.shape[2] + bound.dimension**2)))
    length = 1 if any(function.apart for function in bound.cache.functions) else length
    for start in range(1, len(y), length):
        stop = min(start + length, len(y))
        rows, given = frames.between(start, stop)
        given = {
            key: v[0]
            if stop - start == 1
            else v.expand(len(rows), batch, *v.shape[2:]).flatten(0, 1)
            for key, v in given.items()
        }
        frame = Frame(start, rows.detach().flatten(0, 1), given, any(frames.gaps[start:stop]))
        means, roots = (
            [x[start - 1 : stop - 1].flatten(0, 1), x[start:stop].flatten(0, 1)]
            for x in (mean, root)
        )
        with bound.checks.set_aside():
            parts.append(_regress(bound, frame, means, roots))
    return Link(*(torch.cat(part).unflatten(0, (-1, batch)) for part in zip(*parts, strict=True)))
