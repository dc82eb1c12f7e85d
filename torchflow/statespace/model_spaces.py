"""The spaces that a model names, and the errors for what does not fit them."""

from typing import Any

from torch import Tensor

from ..numerics.tensors import as_list, has_values
from ..spaces.base import Space
from ..spaces.flat import WithAngles
from ..spaces.product import Product
from ..spaces.tangents import is_outside
from ..spaces.user_space import UserSpace, as_space
from .conversion import components_within

SPACE_ARGUMENTS = "angular_states", "angular_observations", "state_space", "observation_space"


def named_space(model: Any, what: str) -> Space | None:
    """Return the space that a model gives for its "state" or "observation", if it gives one."""
    if (given := getattr(model, f"{what}_space", None)) is None:
        return None
    if getattr(model, f"angular_{what}s"):
        raise ValueError(
            f"angular_{what}s is short for a {what}_space, so pass only one. An angle in a "
            "spaces.Product is a spaces.Circle()."
        )
    return as_space(f"{what}_space", given)


def space_of(model: Any, what: str, example: Tensor) -> Space:
    """Return the space of a model's "state" or "observation", given one of them as a vector.

    All ways of naming numbers and angles give one and the same flat space.
    """
    if (space := named_space(model, what)) is None:
        name = f"angular_{what}s"
        return WithAngles(components_within(name, getattr(model, name), len(example)))
    if space.size not in (None, len(example)):
        raise ValueError(
            f"A point of {what}_space, {space}, has {space.size} number(s), but the model's {what} "
            f"has {len(example)}."
        )
    if space.flat:
        return WithAngles(space.curved)
    unsized = isinstance(space, Product | UserSpace) and not space.dimension
    return space.sized_by(example.detach()) if unsized else space  # type: ignore[attr-defined]


def require_points(name: str, points: Tensor, space: Space, advice: str = "") -> None:
    """Refuse points ``(..., size)`` that are not in a space."""
    if space.flat or not has_values(points):
        return
    points = points.detach().reshape(-1, points.shape[-1])
    if (outside := is_outside(space, points).any(1)).any():
        point = ", ".join(f"{x:.4g}" for x in as_list(points[outside][0]))
        raise ValueError(
            f"{name} is not on the manifold {space}: it has the point ({point}). "
            + (advice or "A quaternion (x, y, z, w) or a direction must have length 1.")
        )


def require_tangent(name: str, shape: tuple[int, ...], space: Space) -> None:
    """Refuse a covariance that has a row for each number of a point, and not of its tangent."""
    if space.size != space.dimension and shape and shape[-1] == space.size:
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which is the size of a point of {space}. A "
            f"covariance is of the tangent, which has {space.dimension} number(s)."
        )
