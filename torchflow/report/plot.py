"""A result as a picture."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.result import FilterResult
from ..numerics.linalg import semidefinite_cholesky
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import axes_of, deviations
from ..statespace.conversion import components_within, to_tensor
from .monitor import squared_error

_ROWS = 8  # of states, before a second column begins
_NORMAL_95 = 1.6448536269514722


def plot(
    result: Any,
    truth: Any = None,
    *,
    sequence: int = 0,
    states: Sequence[int] | None = None,
) -> Any:
    """Return a pyplot figure of each state with its 90% band, and the ESS. Lost steps are red.

    The band is between quantiles if the result has its history, and otherwise that of a Gaussian.
    On a manifold, one more panel shows the distance to the truth, beside the expected one.

    Args:
        result: What the filter returned. Or what ``fit`` did, for its traces and profiles.
        truth: The leading components of the true states, shape ``(T, [B], n)``; NaN if unknown.
        sequence: Which of a batch to show.
        states: Which components to show; all by default.
    """
    from matplotlib import pyplot

    if hasattr(result, "estimates"):
        return result.plot()
    batched, size = result.ess.ndim > 1, result.mean.shape[-1]
    if sequence not in range(result.ess.shape[1] if batched else 1):
        raise ValueError(f"The result has no sequence {sequence}.")
    shown = range(size) if states is None else components_within("states", tuple(states), size)

    def one(values: Any) -> Any:
        return (values[:, sequence] if batched else values).detach().cpu().numpy()

    space = result.state.space if result.state else EUCLIDEAN
    mean, (low, high) = one(result.mean), map(one, _band(result, space))
    known, errors = np.empty((len(mean), 0)), list[Any]()
    if truth is not None:
        written, *distances = map(one, _compared(_truth(truth, result), result, space))
        known, errors = written, [] if space.flat else [distances]
    last = result.state.step + 1 if result.state else 0
    steps, columns = np.arange(last - len(mean), last), math.ceil(len(shown) / _ROWS) or 1
    rows = math.ceil((used := len(shown) + len(errors) + 1) / columns)
    inches = 4 + 4 * columns, 0.8 + 1.4 * rows
    figure, grid = pyplot.subplots(
        rows, columns, sharex=True, squeeze=False, figsize=inches, layout="constrained"
    )
    panels = list(grid.T.flat)
    for axes, k in zip(panels, shown, strict=False):
        axes.fill_between(steps, low[:, k], high[:, k], alpha=0.3, linewidth=0, label="90% band")
        axes.plot(steps, mean[:, k], label="mean")
        if k < known.shape[1]:
            axes.plot(steps, known[:, k], "k--", linewidth=1, label="truth")
        axes.set_ylabel(f"x[{k}]")
    for found, expected in errors:
        axes = panels[len(shown)]
        axes.fill_between(steps, 0, expected, alpha=0.3, linewidth=0)
        axes.plot(steps, found, "k", linewidth=1)
        axes.set(ylabel="error", ylim=(0, None))
    ess = panels[used - 1]
    ess.plot(steps, one(result.ess), color="tab:green")
    ess.set(ylabel="ESS", ylim=(0, None))
    for name, colour in ("lost", "tab:red"), ("collapsed", "tab:orange"):
        if name in result.diagnostics and (marked := one(result.diagnostics[name]) > 0).any():
            edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)) + steps[0] - 0.5
            spans = [(begin, end - begin) for begin, end in edges.reshape(-1, 2)]
            for axes in panels[:used]:
                style = {"color": colour, "alpha": 0.15, "linewidth": 0, "label": name}
                axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
    for axes in panels[used:]:
        axes.set_visible(False)
    figure.supxlabel("step")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _band(result: FilterResult, space: Space) -> Any:
    if result.particles is not None:
        return result.quantile([0.05, 0.95])
    if space.flat:
        spread = result.covariance.diagonal(0, -2, -1).clamp_min(0).sqrt()
    else:
        spread = deviations(space, result.mean, semidefinite_cholesky(result.covariance))
    return result.mean - _NORMAL_95 * spread, result.mean + _NORMAL_95 * spread


def _compared(truth: Tensor, result: FilterResult, space: Space) -> tuple[Tensor, ...]:
    """Return the truth as it is written nearest the mean, its distance, and the expected RMS."""
    mean, count = result.mean.detach().to(truth), truth.shape[-1]
    distance = squared_error(mean, truth, space).sqrt()
    whole = torch.cat([truth, mean[..., count:]], -1)
    written = space.aligned(torch.where(whole.isnan(), mean, whole), mean)[..., :count]
    variances = result.covariance.diagonal(0, -2, -1)[..., : len(axes_of(space, range(count)))]
    return torch.where(truth.isnan(), truth, written), distance, variances.sum(-1).sqrt()


def _truth(truth: Any, result: FilterResult) -> Any:
    values = to_tensor("truth", truth, torch.empty((), dtype=torch.float64, device="cpu"))
    shape = result.mean.shape
    values = values[..., None] if values.shape == shape[:-1] else values
    if values.shape[:-1] != shape[:-1] or values.shape[-1] > shape[-1]:
        raise ValueError(
            f"truth has shape {tuple(values.shape)}, but needs {tuple(shape)}, "
            "or the leading components."
        )
    return values
