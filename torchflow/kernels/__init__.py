"""Run a function of the particles' rows: eagerly, or compiled."""

from .kernel import Kernel
from .runner import Runner

__all__ = ["Kernel", "Runner"]
