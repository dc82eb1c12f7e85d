"""Why a user's function cannot be used, in words that say what to change."""

import re
import traceback

from torch import Tensor, nn

from ..numerics.errors import first_line
from .packing import Given, Key

_MASK = (
    " To train with dropout, draw its masks yourself, pass them as inputs, and multiply by them "
    "in the function. A sequence's particles then share a mask, so they filter one model."
)


class Refusal(ValueError):
    """An error that already says what to change."""


def explain(name: str, error: Exception, state: Tensor, given: Given) -> str:
    """Say why a function failed, and what to do."""
    if isinstance(error, Refusal):
        return str(error)
    cause = first_line(error)
    for frame, _ in traceback.walk_tb(error.__traceback__):
        refuse_training_layers(name, frame.f_locals.get("self"))
    if "random" in cause:
        return (
            f"{name} draws random numbers, as dropout does in training mode. "
            "Make it deterministic: put the noise in the covariance, return a Distribution, or "
            f"take it from the argument that transition_noise gives.{_MASK}"
        )
    if "aten::" in cause and re.search(r"(lstm|gru|rnn_\w+)\.input", cause):
        return (
            f"{name} uses a recurrent layer, which cannot be batched over particles. "
            "Use its cell, such as nn.LSTMCell or nn.GRUCell."
        )
    if any(word in cause for word in ("vmap", "storage", "numpy", "not a tensor")):
        return (
            f"{name} cannot be batched and differentiated ({cause.split('. ')[0]}). "
            "Write it in torch operations: no .item(), math or NumPy; torch.where in place of "
            "`if`; torch.stack in place of filling a new tensor."
        )
    shapes = {key: tuple(value.shape[2:]) for key, value in given.items() if isinstance(key, str)}
    count = given[Key.PLAIN].shape[2] if Key.PLAIN in given else 0
    inputs = f"inputs of shapes {shapes}" if shapes else f"{count} inputs"
    seen = f" and y of shape {tuple(given[Key.Y].shape[2:])}" if Key.Y in given else ""
    cause = f"there is no entry {cause}" if isinstance(error, KeyError) else cause
    return (
        f"{name} failed on a {state.dtype} state of shape {tuple(state.shape)} "
        f"with {inputs}{seen}: {cause}"
    )


def refuse_training_layers(name: str, module: object) -> None:
    """Refuse dropout and batch normalisation in training mode."""
    if not isinstance(module, nn.Module):
        return
    for path, layer in module.named_modules():
        dropout = isinstance(layer, nn.modules.dropout._DropoutNd) and layer.p > 0
        if layer.training and (dropout or isinstance(layer, nn.modules.batchnorm._BatchNorm)):
            label = f"{type(layer).__name__} {path!r}" if path else type(layer).__name__
            raise Refusal(
                f"{name} contains the layer {label} in training mode, so it is not a fixed "
                f"function of one state. Call .eval() on that layer.{_MASK * dropout}"
            )
