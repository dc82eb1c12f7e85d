"""The spaces that states and observations can live in. ``docs/manifolds.md`` shows their use."""

from .base import Space
from .flat import Circle, Euclidean
from .poses import Pose2, Pose3
from .product import Product
from .rotation import Rotation
from .sphere import Sphere

__all__ = ["Circle", "Euclidean", "Pose2", "Pose3", "Product", "Rotation", "Space", "Sphere"]

for _name in __all__:  # pickled models name the public class, wherever it is defined
    globals()[_name].__module__ = __name__
