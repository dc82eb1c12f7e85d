"""Observers of the cloud itself: its history, and its moments for many steps at once."""

from typing import Any

from ..numerics.tensors import Columns
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import PARTS
from .base import Observer

HISTORY = *PARTS, "log_weights", "ancestors"


class History(Observer):
    """Reports every step's cloud, with its weights and any ancestors."""

    def __call__(self, before: Columns | None, made: Columns, *_: Any) -> Columns:  # type: ignore[override]
        return {name: made[name] for name in HISTORY if name in made}


class Moments(Observer):
    """Reports each step's moments, for a step that leaves them out to stay short.

    They then cost a few operations for a whole run. In a training loop they wait to be read.
    """

    compilable = patient = True

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound

    def __call__(self, before: Columns | None, made: Columns, *_: Any) -> Columns:  # type: ignore[override]
        cloud = self.bound.cloud({name: made[name].flatten(0, 1) for name in PARTS if name in made})
        summary = self.bound.summary(cloud, made["log_weights"].flatten(0, 1).exp())
        return {name: value.unflatten(0, made["ess"].shape) for name, value in summary.items()}
