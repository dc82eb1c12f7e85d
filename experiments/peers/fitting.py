"""The gradient experiment's model and training loop, the same for torchflow and for pydpf."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def swing(x: Tensor, theta: Tensor) -> Tensor:
    """The transition. ``theta`` is its coefficient, and the log of its noise's deviation."""
    return theta[0] * x


def squash(x: Tensor) -> Tensor:
    """The observation function."""
    return x + 0.5 * x.sin()


def gradients(loss: Callable[[], Tensor], theta: Tensor, repeats: int) -> dict[str, Any]:
    """Return independent gradients at ``theta``, and the median of the seconds that they take."""
    torch.autograd.grad(loss(), theta)
    found, seconds = [], []
    for _ in range(repeats):
        began = time.perf_counter()
        found.append(torch.autograd.grad(loss(), theta)[0].tolist())
        seconds.append(time.perf_counter() - began)
    return {"gradients": found, "seconds": statistics.median(seconds)}


def fit(loss: Callable[[], Tensor], theta: Tensor, seconds: float) -> list[list[float]]:
    """Run Adam for a given time, with a rate that falls to zero. Return (time, *theta) rows."""
    optimiser, began = torch.optim.Adam([theta]), time.perf_counter()
    trace = [[0.0, *theta.tolist()]]
    while trace[-1][0] < seconds:
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - trace[-1][0] / seconds)
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        trace.append([time.perf_counter() - began, *theta.tolist()])
    return trace
