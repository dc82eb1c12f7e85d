"""Looking along each coordinate: how far is a step, and what lies beyond. Neither needs units."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.coordinates import Coordinates
from .objective import Objective

_TRIES = 16


def widths_at(
    objective: Objective, points: Tensor, guess: Tensor | None = None, tries: int = _TRIES
) -> Tensor:
    """Return the steps ``(S, k)`` that cost about half a nat, or what noise lets one see.

    Near a maximum these are the standard errors that each would have if the others were known.
    """
    size = points.shape[1]
    growth = 10 if objective.noise and guess is not None else torch.inf  # noise can fake a plain
    if guess is None:
        guess = torch.where(points == 0, 1, points.abs()) / 10
        guess = torch.where(objective.widest.isfinite(), 0.2, guess)
    widths, centre = guess.expand_as(points).clone(), objective.averaged(points, 2)
    target, open_ = 1 + 2 * objective.slack, torch.ones_like(points, dtype=torch.bool)
    low, high = torch.zeros_like(widths), objective.widest.expand_as(widths).clone()
    for _ in range(min(tries, 6 if objective.noise else _TRIES)):
        start, axis = open_.nonzero().unbind(1)
        now = widths[open_]
        moves = torch.nn.functional.one_hot(axis, size) * now[:, None]
        sides = objective(points[start] + torch.stack([moves, -moves])) - centre[start]
        bend = (sides.sum(0).abs() + sides.abs().amin(0) / 100).nan_to_num(torch.inf) / target
        low[open_] = torch.where(bend < 1, now, low[open_])
        high[open_] = torch.where(bend < 1, high[open_], now)
        wanted = now * bend.rsqrt().clamp(0.03, 30)
        inside = (wanted > low[open_]) & (wanted < high[open_])
        between = (low[open_] * high[open_]).sqrt()
        capped = (wanted >= high[open_]) & (high[open_] == objective.widest[axis]) & (bend < 1)
        widths[open_] = torch.where(inside, wanted, torch.where(capped, high[open_], between))
        open_[open_.clone()] = ((bend < 1 / 3) | (bend > 3)) & (high[open_] > 1.3 * low[open_])
        if not open_.any():
            break
    endless = (
        open_ & high.isinf() & (widths > 1e4 * guess)
    )  # it is flat, at every scale that was tried
    return torch.where(endless, guess, widths).minimum(growth * guess)


class Survey(NamedTuple):
    """What lies along the coordinates, from each of S points.

    Attributes:
        points: The highest point that was seen, if that is higher than the first beyond doubt.
        improved: Whether it was.
        level: Shape ``(S, 2, k)``: whether, going up and going down, the likelihood never falls.
        blocked: Shape ``(S, k)``: whether the model fails right beside the point.
    """

    points: Tensor
    improved: Tensor
    level: Tensor
    blocked: Tensor


def survey(objective: Objective, points: Tensor, widths: Tensor) -> Survey:
    """Go out along each coordinate until the likelihood falls, and back over any plain."""
    (count, size), centre = points.shape, objective.averaged(points, 4)
    axes = torch.diag_embed(widths)
    rays = torch.cat([axes, -axes], 1)
    near, far = points.new_zeros(count, 2 * size), points.new_full((count, 2 * size), torch.inf)
    top, flat = centre[:, None].expand_as(near).clone(), torch.zeros_like(near)
    best, highest = points.clone(), centre + objective.slack + 1e-6
    blocked = torch.zeros_like(near, dtype=torch.bool)
    for attempt in range(_TRIES):
        open_ = (far - near > 2) & (near < (16 if objective.noise else 512))
        if not open_.any():
            break
        distance = torch.where(far.isfinite(), (near + far) / 2, (2 * near).clamp_min(2))
        tried = points[:, None] + distance[..., None] * rays
        values = torch.full_like(near, -torch.inf)
        values[open_] = objective(tried[open_])
        fell = values < top - 0.5 - objective.slack
        blocked |= values.isinf() & (attempt == 0)
        near, far = (
            torch.where(open_ & ~fell, distance, near),
            torch.where(open_ & fell, distance, far),
        )
        as_high = values >= centre[:, None] - objective.slack - 1e-4
        top, flat = top.maximum(values), torch.where(as_high, flat.maximum(distance), flat)
        found, which = values.max(1)
        best = torch.where((found > highest)[:, None], tried[range(count), which], best)
        highest = highest.maximum(found)
    halves = count, 2, size
    return Survey(
        best, (best != points).any(1), (flat >= 8).view(halves), blocked.view(halves).any(1)
    )


def scattered(objective: Objective, point: Tensor, count: int, reach: float) -> Tensor:
    """Return points around one. ``reach`` is their spread: in logarithms, or relative to it."""
    spread = torch.where(objective.widest.isfinite() | (point == 0), 1, point.abs())
    return point + reach * spread * objective.normal(count, len(point))


def by_tensor(coordinates: Coordinates, numbers: Tensor, pick: Callable[..., Tensor]) -> Tensor:
    """Give each of ``numbers (S, k)`` the one that is picked from those of its tensor."""
    return torch.cat(
        [pick(part, 1, True).expand_as(part) for part in coordinates.split(numbers)], 1
    )


def furthest_from(objective: Objective, coordinates: Coordinates, points: Tensor) -> Tensor:
    """Return how far a blind move may go, lest it end on a plain. Entries share their units."""
    sizes = by_tensor(coordinates, points.abs(), torch.amax).amax(0)
    widths = by_tensor(coordinates, widths_at(objective, points), torch.amin).amax(0)
    return torch.where(
        objective.widest.isfinite(), objective.widest / 2, (sizes / 20).maximum(widths / 4)
    )
