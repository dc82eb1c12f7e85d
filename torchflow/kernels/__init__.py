"""Run a function of the particles' rows: eagerly, or compiled."""

from .cuda import operators
from .kernel import Kernel
from .runner import Runner

__all__ = ["Kernel", "Runner", "operators"]
