"""Keep the caller's reduced-precision settings out of the filter's arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_REDUCED = "tf32", "bf16"


class _ExactProducts:
    """While any thread is inside, float32 products and convolutions use neither TF32 nor bfloat16.

    torch's settings form a tree, in which one that is not set inherits. They are changed from the
    root down, and only if still reduced, so that none is put back as set that was inherited. There
    are also older settings, for products and for cuDNN, which torch wants to agree with these.
    """

    def __init__(self) -> None:
        self.lock, self.inside, self.undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def on(self, device: torch.device) -> Iterator[None]:
        """Hold the settings that concern a device."""
        with self.lock:
            if not self.inside or device.type == "cuda":
                self._set(device.type == "cuda")
            self.inside += 1
        try:
            yield
        finally:
            with self.lock:
                self.inside -= 1
                if not self.inside:
                    self.undo.close()

    def _set(self, with_cudnn: bool) -> None:
        root: Any = torch.backends
        leaves = [root.cuda.matmul, root.mkldnn.matmul, root.mkldnn.conv, root.mkldnn.rnn]
        leaves += [root.cudnn.conv, root.cudnn.rnn] * with_cudnn
        if not any(leaf.fp32_precision in _REDUCED for leaf in leaves):
            return
        if with_cudnn:
            self._set_older_cudnn(root.cudnn)
        if root.cudnn.fp32_precision == root.fp32_precision:  # cudnn.flags() ends its inheriting
            self.undo.callback(setattr, root.cudnn, "fp32_precision", "none")
        for node in root, root.cudnn, root.mkldnn, *leaves:
            if node is root or node.fp32_precision in _REDUCED:
                self.undo.callback(setattr, node, "fp32_precision", node.fp32_precision)
                if node is leaves[0]:
                    self._set_older(leaves[1])
                node.fp32_precision = "ieee"

    def _set_older_cudnn(self, cudnn: Any) -> None:
        with suppress(RuntimeError):  # it refuses to report a setting that disagrees with the new
            if cudnn.allow_tf32:
                self.undo.callback(setattr, cudnn, "allow_tf32", True)
                cudnn.allow_tf32 = False

    def _set_older(self, other: Any) -> None:
        with suppress(RuntimeError):  # it refuses to report a setting that disagrees with the new
            if (older := torch.get_float32_matmul_precision()) != "highest":
                self.undo.callback(setattr, other, "fp32_precision", other.fp32_precision)
                self.undo.callback(torch.set_float32_matmul_precision, older)
                torch.set_float32_matmul_precision("highest")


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
        stack.enter_context(_EXACT_PRODUCTS.on(device))
        yield
