"""Run a function written for one particle over many: eagerly, or compiled.

Nothing here knows about filtering. ``docs/compilation.md`` describes the back ends.
"""

from .kernel import Kernel
from .runner import Runner

__all__ = ["Kernel", "Runner"]
