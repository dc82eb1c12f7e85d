"""A space as plain names and numbers, which ``torch.load`` reads with ``weights_only=True``."""

from typing import Any

from .base import Space
from .flat import Circle, Euclidean
from .poses import Pose2, Pose3
from .product import Product
from .rotation import Rotation
from .sphere import Sphere
from .user_space import UserSpace

_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Circle, Euclidean, Pose2, Pose3, Rotation, Sphere)
}


def described(space: Space) -> tuple[Any, ...]:
    """Return a space's name and arguments. Of a user's own, only the sizes are kept."""
    if isinstance(space, Product):
        return "Product", *map(described, space.parts)
    if isinstance(space, UserSpace):
        return "UserSpace", space.size, space.dimension
    return type(space).__name__, *vars(space).values()


def rebuilt(description: tuple[Any, ...]) -> Space:
    """Return the space that ``described`` was given."""
    name, *arguments = description
    if name == "Product":
        return Product(*map(rebuilt, arguments))
    return UserSpace(None, *arguments) if name == "UserSpace" else _KINDS[name](*arguments)
