"""Smoothing with one Gaussian, in whitened terms, so that no covariance is ever inverted.

The filter has x = mean + root @ z at each step, for a standard normal z. A forward pass finds each
step's z as an affine function of the next, and of noise that no later reading tells of.

Where a covariance is singular, the least change of a parameter may *leak* that noise into x, and
later readings then do tell of it. A leak is zero, so only its derivative counts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.result import FilterResult
from ..numerics.linalg import (
    nonsingular,
    semidefinite_cholesky,
    side_by_side,
    solve,
    times,
    triangle,
)
from ..numerics.randomness import Random
from ..numerics.tensors import identity
from ..spaces.tangents import carried_to, shifted
from ..statespace.observations import Frame, Series
from ..update.exact import Conditioned, product
from .linear_step import LinearStep, with_infinities
from .step import GaussianStep


class Leak(NamedTuple):
    """How a link passes on a small offset of x: e = carry @ e_before + source @ noise.

    The z before gains ``pull @ e_before``, and the log-likelihood ``score @ e_before``.
    """

    source: Tensor
    carry: Tensor
    pull: Tensor
    score: Tensor


class Link(NamedTuple):
    """A prediction's or an update's x = mean + root @ z, and the z before as an affine function.

    That is shift + gain @ z + rest @ noise. The first d entries of z are standard normal, and any
    others have a flat prior. A series has an update, and then a prediction and an update by turns.
    """

    mean: Tensor
    root: Tensor
    shift: Tensor
    gain: Tensor
    rest: Tensor
    leak: Leak | None = None


def _predicted(step: GaussianStep, last: Link, frame: Frame) -> Link:
    size, unit = step.bound.dimension, identity(last.root.shape[2], last.root)
    before = last.mean[:, None], last.root[:, None, :, :size], frame.inputs, frame.step
    mean, joint = (part[:, 0] for part in step.parts[0][0](*before, joint=True)[:2])
    gain = unit[:, :size] @ joint[:, size:, :size] @ unit[:size] + unit[:, size:] @ unit[size:]
    zeros, leak = torch.zeros_like(last.shift), None
    if isinstance(step, LinearStep):
        slope, pull = step.slope(before[0], frame)[:, 0], torch.zeros_like(last.root.mT)
        leak = Leak(joint[:, :size, size:], slope, pull, torch.zeros_like(mean))
    rest = unit[:, :size] @ joint[:, size:, size:]
    return Link(mean, joint[:, :size, :size], zeros, gain, rest, leak)


def _linear(
    step: LinearStep, mean: Tensor, root: Tensor, diffuse: Tensor, frame: Frame
) -> tuple[Link, Tensor]:
    """Return the posterior, and the directions that are still diffuse."""
    size, data = mean.shape[1], (mean[:, None], root[:, None], diffuse)
    found = Conditioned(*(part[:, 0] for part in step.conditioned(*data, frame, linked=True)))
    rows, rest = side_by_side(found.root[..., :size], found.diffuse[:, :-1]), found.root[..., size:]
    carry = identity(size, mean) + found.pull[:, :size]
    leak = Leak(rest[:, :size], carry, found.pull[:, size:], found.score)
    own = mean + found.shift[:, :size], rows[:, :size]
    link = Link(*own, found.shift[:, size:], rows[:, size:], rest[:, size:], leak)
    return link, torch.cat([found.diffuse[:, :size], found.diffuse[:, -1:]], 1)[:, None]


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
    links, size, batch = list[Link](), step.bound.dimension, series.y.shape[1]
    first = step.bound.submodels[0].start.as_gaussian(batch)
    mean, root = (part[:, 0].expand(batch, *part.shape[2:]) for part in first)
    flat = root[:, None, :, :0]
    for t in range(len(series.y)):
        frame = series.frames[t]
        if t:
            links.append(_predicted(step, links[-1], frame))
            mean, root = links[-1][:2]
        if isinstance(step, LinearStep):
            flat = step.moved(mean[:, None], flat, frame) if t else step.first(frame)[2]
            link, flat = _linear(step, mean, root, flat, frame)
        elif mixture:
            moments = mixture.mean[t].view(batch, -1), mixture.covariance[t].view(-1, size, size)
            link = _merged(step, mean, root, *moments)
        else:
            link = _taken_in(step, mean, root, frame)
        links.append(link)
    step.bound.checks.settle()
    return links


def _told(links: list[Link]) -> list[Link]:
    """Return the links, each shifted by what later readings tell of the noise that it leaks."""
    score, found = torch.zeros_like(links[0].mean), []
    for link in reversed(links):
        if leak := link.leak:
            link = link._replace(shift=link.shift + times(link.rest, times(leak.source.mT, score)))
            score = (leak.score + times(leak.carry.mT, score)).detach()
        found.append(link)
    return found[::-1]


def smoothed_moments(step: GaussianStep, links: list[Link]) -> tuple[Tensor, Tensor]:
    """Return the means ``(T, B, d)`` and the covariances, given all the data."""
    size, unit = step.bound.dimension, identity(links[0].root.shape[2], links[0].root)
    z, spread, free, found = 0 * links[0].shift, unit[None, :, :size], unit[None, :, size:], []
    pull = torch.zeros_like(links[0].root.mT)  # the slope of z's mean in an offset of x
    for k, link in enumerate(reversed(_told(links))):
        if k % 2 == 0:
            spread = triangle(spread, singular=True, scale=1)
            offset, root = times(link.root, z), link.root @ spread
            mean, root = shifted(step.bound.space, link.mean, offset, root)
            found.append((mean, with_infinities(root @ root.mT, product(link.root, free))))
        z, free, rest = link.shift + times(link.gain, z), product(link.gain, free), link.rest
        if leak := link.leak:
            rest = rest + (pull := link.gain @ pull) @ leak.source
            pull = (leak.pull + pull @ leak.carry).detach()
        spread = side_by_side(link.gain @ spread, rest)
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
    offsets, shifts = [torch.zeros_like(z[..., :size])], []
    for link in _told(links):
        noise, offset = random.normal(batch, count, link.rest.shape[2]), offsets[-1]
        shift = link.shift[:, None] + noise @ link.rest.mT
        if leak := link.leak:
            shift = shift + offset @ leak.pull.mT
            offset = offset @ leak.carry.mT + noise @ leak.source.mT
        shifts.append(shift)
        offsets.append(offset)
    for k, link in reversed(list(enumerate(links))):
        if k % 2 == 0:
            moved = space.retract(link.mean[:, None], z @ link.root.mT + offsets[k + 1])
            path.append(space.canonical(moved))
        z = shifts[k] + z @ link.gain.mT
    return torch.stack(path[::-1])
