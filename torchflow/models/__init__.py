"""Ready models. They are built in float64; ``.float()`` converts them."""

from .arm import arm
from .attitude import attitude
from .ranging import ranging
from .terrain import ElevationMap, GaussianHills
from .tracking import map_tracking, tracking

__all__ = [
    "ElevationMap",
    "GaussianHills",
    "arm",
    "attitude",
    "map_tracking",
    "ranging",
    "tracking",
]
