"""Smoothing with one Gaussian, in whitened terms, so that no covariance is ever inverted.

The filter has x = mean + root @ z at each step, for a standard normal z. A forward pass finds each
step's z as an affine function of the next, and of noise that no later reading tells of.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.result import FilterResult
from ..numerics.linalg import semidefinite_cholesky, solve, times, triangle
from ..numerics.randomness import Random
from ..numerics.tensors import identity
from ..spaces.tangents import carried_to, shifted
from ..statespace.observations import Frame, Series
from ..update.exact import product
from ..update.marginal import nonsingular, side_by_side
from .linear_step import LinearStep, with_infinities
from .step import GaussianStep


class Link(NamedTuple):
    """A step's x = mean + root @ z, and the step before's z = shift + gain @ z + rest @ noise.

    The first d entries of z are standard normal. Any others have a flat prior.
    """

    mean: Tensor
    root: Tensor
    shift: Tensor
    gain: Tensor
    rest: Tensor


def _linear(step: LinearStep, mean: Tensor, root: Tensor, diffuse: Tensor, frame: Frame) -> Link:
    size, data = mean.shape[1], (mean[:, None], root[:, None], diffuse[:, None])
    shift, root, flat = (part[:, 0] for part in step.conditioned(*data, frame, linked=True)[:3])
    rows = side_by_side(root[..., :size], flat)
    own = mean + shift[:, :size], rows[:, :size]
    return Link(*own, shift[:, size:], rows[:, size:], root[:, size:, size:])


def _taken_in(step: GaussianStep, mean: Tensor, root: Tensor, frame: Frame) -> Link:
    """Return the posterior, linked to the whitened prior."""
    shift, narrowed = 0 * root[..., 0], identity(root.shape[1], root).expand_as(root)
    if not frame.idle:
        found = step.parts[0][1].whitened(mean[:, None], root[:, None], frame, not frame.step)
        shift, narrowed = found[0][:, 0], found[1][:, 0]
    own = shifted(step.bound.space, mean, times(root, shift), root @ narrowed)
    return Link(*own, shift, narrowed, root[..., :0])


def _merged(step: GaussianStep, mean: Tensor, root: Tensor, *posterior: Tensor) -> Link:
    """Return the same, given the mean and covariance of a mixture that is the posterior."""
    space, safe, spread = step.bound.space, nonsingular(root), semidefinite_cholesky(posterior[1])
    seen = carried_to(space, mean, posterior[0], spread)
    narrowed = torch.linalg.solve_triangular(safe, seen, upper=False)
    shift = solve(safe, space.difference(posterior[0], mean))
    return Link(posterior[0], spread, shift, narrowed, root[..., :0])


def links_of(step: GaussianStep, series: Series, mixture: FilterResult | None) -> list[Link]:
    """Filter a series of at least one step, or follow a ``mixture`` that has."""
    links, size, frames = list[Link](), step.bound.dimension, series.frames
    for t in range(len(series.y)):
        frame, batch = frames[t], series.y.shape[1]
        if links:
            before = links[-1].mean[:, None], links[-1].root[:, None]
            data = before[0], before[1][..., :size], frame.inputs, frame.step
            mean, joint = (part[:, 0] for part in step.parts[0][0](*data, joint=True)[:2])
        else:
            first = step.bound.submodels[0].start.as_gaussian(batch)
            mean, joint = (part[:, 0].expand(batch, *part.shape[2:]) for part in first)
        root = joint[:, :size, :size]
        if isinstance(step, LinearStep):
            flat = (
                step.moved(before[0], before[1][..., size:], frame) if t else step.first(frame)[2]
            )
            link = _linear(step, mean, root, flat[:, 0], frame)
        elif mixture:
            moments = mixture.mean[t].view(batch, -1), mixture.covariance[t].view(-1, size, size)
            link = _merged(step, mean, root, *moments)
        else:
            link = _taken_in(step, mean, root, frame)
        links.append(_through(joint[:, size:], link) if t else link)
    step.bound.checks.settle()
    return links


def _through(dynamics: Tensor, link: Link) -> Link:
    """Carry a link back from the whitened prior v, given the z before as rows in v and noise."""
    size, unit = dynamics.shape[1], identity(link.shift.shape[1], dynamics)
    back = unit[:, :size] @ dynamics[..., :size] @ unit[:size] + unit[:, size:] @ unit[size:]
    rest = side_by_side(back @ link.rest, unit[:, :size] @ dynamics[..., size:])
    return link._replace(shift=times(back, link.shift), gain=back @ link.gain, rest=rest)


def smoothed_moments(step: GaussianStep, links: list[Link]) -> tuple[Tensor, Tensor]:
    """Return the means ``(T, B, d)`` and the covariances, given all the data."""
    size, unit = step.bound.dimension, identity(links[0].root.shape[2], links[0].root)
    z, spread, free, found = 0 * links[0].shift, unit[None, :, :size], unit[None, :, size:], []
    for link in reversed(links):
        mean, root = shifted(step.bound.space, link.mean, times(link.root, z), link.root @ spread)
        found.append((mean, with_infinities(root @ root.mT, product(link.root, free))))
        z, free = link.shift + times(link.gain, z), product(link.gain, free)
        spread = triangle(side_by_side(link.gain @ spread, link.rest), singular=True)
    means, covariances = (torch.stack(part[::-1]) for part in zip(*found, strict=True))
    return step.bound.space.canonical(means), covariances


def drawn_paths(step: GaussianStep, links: list[Link], count: int, random: Random) -> Tensor:
    """Return ``count`` paths ``(T, B, M, d)``, given all the data."""
    (batch, size, width), space, path = links[0].root.shape, step.bound.space, []
    if width > size and smoothed_moments(step, links)[1].isinf().any():
        raise ValueError(
            "No path can be drawn: the data leave a diffuse state's variance infinite."
        )
    z = random.normal(batch, count, size) @ identity(width, links[0].root)[:size]
    for link in reversed(links):
        path.append(space.canonical(space.retract(link.mean[:, None], z @ link.root.mT)))
        noise = random.normal(batch, count, link.rest.shape[2])
        z = link.shift[:, None] + z @ link.gain.mT + noise @ link.rest.mT
    return torch.stack(path[::-1])
