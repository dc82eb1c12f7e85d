"""The observer behind ``keep_history=True``."""

from typing import Any

from ..numerics.tensors import Columns
from ..statespace.cloud import PARTS
from .base import Observer

HISTORY = *PARTS, "log_weights", "ancestors"


class History(Observer):
    """Reports every step's cloud, with its weights and any ancestors."""

    def __call__(self, before: Columns | None, made: Columns, *_: Any) -> Columns:  # type: ignore[override]
        return {name: made[name] for name in HISTORY if name in made}
