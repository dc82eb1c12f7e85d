"""Keep the caller's reduced-precision settings out of the filter's arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


class _ExactProducts:
    """While any thread is inside, float32 matrix products use neither TF32 nor bfloat16."""

    def __init__(self, settings: Any) -> None:
        self.settings, self.lock, self.inside, self.before = settings, threading.Lock(), 0, None

    def __enter__(self) -> None:
        with self.lock:
            if not self.inside and self.settings.fp32_precision in ("tf32", "bf16"):
                self.before, self.settings.fp32_precision = self.settings.fp32_precision, "ieee"
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside and self.before:
                self.settings.fp32_precision, self.before = self.before, None


_PRODUCTS = {
    "cuda": _ExactProducts(torch.backends.cuda.matmul),
    "cpu": _ExactProducts(torch.backends.mkldnn.matmul),
}


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Leave autocast and TF32, and swap inference mode for ``no_grad``, which allows Jacobians."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type in _PRODUCTS:
            stack.enter_context(_PRODUCTS[device.type])
        yield
