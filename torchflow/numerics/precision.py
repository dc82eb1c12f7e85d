"""Keep the caller's reduced-precision settings out of the filter's arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


class _ExactProducts:
    """While any thread is inside, float32 matrix products use neither TF32 nor bfloat16.

    torch has an older setting for all devices and a newer one for each. It refuses to report the
    older if they disagree, so both are changed and put back.
    """

    def __init__(self) -> None:
        self.lock, self.inside, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        backends: Any = torch.backends
        devices = backends.cuda.matmul, backends.mkldnn.matmul
        with self.lock:
            if not self.inside and any(d.fp32_precision in ("tf32", "bf16") for d in devices):
                for device in devices:
                    self.undo.callback(setattr, device, "fp32_precision", device.fp32_precision)
                with suppress(RuntimeError):
                    older = torch.get_float32_matmul_precision()
                    self.undo.callback(torch.set_float32_matmul_precision, older)
                torch.set_float32_matmul_precision("highest")
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.undo.close()


_EXACT_PRODUCTS = _ExactProducts()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Leave autocast and TF32, and swap inference mode for ``no_grad``, which allows Jacobians."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(_EXACT_PRODUCTS)
        yield
