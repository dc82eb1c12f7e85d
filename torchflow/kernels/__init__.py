"""Run a function written for one particle over many: eagerly, or compiled."""

from .kernel import Kernel
from .runner import Runner

__all__ = ["Kernel", "Runner"]
