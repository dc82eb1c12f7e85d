"""Twists from a pilot run: a Gaussian smoother on the model, regressed at its own moments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import semidefinite_cholesky
from ..numerics.tensors import choose, finite, identity
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.inputs import Inputs
from ..update.twist import Twist
from ..update.whitened import Update
from .regression import Link, regressed

# A line's errors persist from step to step, but count as independent noise. Regressing over a wider
# Gaussian makes up for that; too narrow a twist misses part of the evidence.
_WIDER = 2.0


class Gaussians(NamedTuple):
    """Means ``(T, B, d)`` and lower factors, in float64."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> "Gaussians":
        """Return Gaussians of these moments, widened to lie well above a dtype's rounding."""
        mean, covariance = mean.detach().double(), covariance.detach().double()
        share, variances = max(1e-6, 200 * torch.finfo(dtype).eps), covariance.diagonal(0, -2, -1)
        floor = (share * (mean.abs() + 1e-3)).square() + share * variances.abs()
        root, failure = torch.linalg.cholesky_ex(covariance + floor.diag_embed())
        return cls(mean, choose(failure == 0, root, (variances.abs() + floor).sqrt().diag_embed()))


class Fit(NamedTuple):
    """For each step and sequence, the likelihood of the ``later`` data, and that of its ``own``."""

    later: Twist
    own: Twist


def _joined(first: Link, then: Link) -> Link:
    """Integrate out the state between two links (Särkkä and García-Fernández, 2021)."""
    unit = identity(first.gain.shape[-1], first.gain)
    inverse = torch.linalg.inv_ex(unit + first.noise @ then.curvature).inverse
    onward, back = then.gain @ inverse, (inverse @ first.gain).mT
    return Link(
        onward @ first.gain,
        onward @ (first.shift + first.noise @ then.slope) + then.shift,
        onward @ first.noise @ then.gain.mT + then.noise,
        back @ (then.slope - then.curvature @ first.shift) + first.slope,
        back @ then.curvature @ first.gain + first.curvature,
    )


def _each(change: Callable[..., Tensor], *links: Link) -> Link:
    return Link(*map(change, *links))


def _running(join: Callable[[Link, Link], Link], links: Link) -> Link:
    """Join each link to all before it, in a number of passes that grows as log T."""
    if len(links.gain) < 2:
        return links
    odd = _running(join, join(_each(lambda x: x[:-1:2], links), _each(lambda x: x[1::2], links)))
    rest = _each(lambda x: x[2::2], links)
    even, joined = join(_each(lambda x: x[: len(rest.gain)], odd), rest), _each(Tensor.clone, links)
    for whole, odds, evens in zip(joined, odd, even, strict=True):
        whole[1::2], whole[2::2] = odds, evens
    return joined


def _twist(slope: list[Tensor], curvature: list[Tensor], centre: Tensor) -> Twist:
    """Return the twists of slopes and curvatures, joined in time. One that failed is 1."""
    slopes, curvatures = torch.cat(slope)[..., 0], torch.cat(curvature)
    root = semidefinite_cholesky((curvatures + curvatures.mT) / 2).mT
    works = finite(curvatures.sum((-2, -1)) + slopes.sum(-1))
    return Twist(choose(works, root, 0), choose(works, slopes, 0), centre)


def _links(steps: Link) -> Link:
    """Return regressed steps as links: their logs become those of the state before them."""
    flat, level = torch.zeros_like(steps.gain), torch.zeros_like(steps.shift)
    seeing = steps._replace(gain=flat + identity(flat.shape[-1], flat), shift=level, noise=flat)
    return _joined(steps._replace(slope=level, curvature=flat), seeing)


def _filtered(
    links: Link, about: Gaussians, start: Gaussians, bound: BoundStateSpaceModel, dtype: Any
) -> Gaussians:
    """Return the regressed model's filter, from a start that has seen the first observation."""
    shift = bound.space.difference(start.mean[:1], about.mean[:1])[..., None]
    first = _each(lambda x: torch.zeros_like(x[:1]), links)
    first = first._replace(shift=shift, noise=start.root[:1] @ start.root[:1].mT)
    found = _running(_joined, _each(lambda *parts: torch.cat(parts), first, links))
    return Gaussians.of(about.mean + found.shift[..., 0], (found.noise + found.noise.mT) / 2, dtype)


def fit_twists(
    bound: BoundStateSpaceModel,
    y: Tensor,
    inputs: Inputs,
    about: Gaussians,
    start: Gaussians,
    sweeps: int,
) -> Fit:
    """Regress about some Gaussians, and then about the smoother's each time. T is at least 2."""
    wider = _WIDER if bound.sensor.kind is Update else 1
    for left in reversed(range(sweeps)):
        steps = regressed(bound, y, inputs, about.mean, wider * about.root)
        links, none = _links(steps), _each(lambda x: torch.zeros_like(x[:1]), steps)
        back = _running(lambda a, b: _joined(b, a), _each(lambda x: x.flip(0), links))
        slope, curvature = back.slope.flip(0), back.curvature.flip(0)
        later = _twist([slope, none.slope], [curvature, none.curvature], about.mean)
        if left:
            mean, root, _ = later.times(*_filtered(links, about, start, bound, y.dtype))
            smoothed = Gaussians.of(mean, root @ root.mT, y.dtype)
            works = finite(smoothed.mean.sum(2) + smoothed.root.sum((2, 3)))
            about = Gaussians(*(choose(works, *pair) for pair in zip(smoothed, about, strict=True)))
    if not bound.start.is_gaussian:  # it cannot be multiplied by a twist
        later.root[0], later.slope[0] = 0, 0
    own = _twist([none.slope, steps.slope], [none.curvature, steps.curvature], about.mean)
    return Fit(later, own)
