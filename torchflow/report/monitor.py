"""A filter's progress, live in TensorBoard."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from ..core.monitoring import Onlooker, Stretch
from ..core.result import FilterResult
from ..core.state import FilterState
from ..numerics.errors import require_count
from ..numerics.tensors import choose
from ..spaces.base import Space
from ..spaces.tangents import axes_of, residual
from ..statespace.conversion import to_tensor

_FLUSH_SECONDS = 2.0
_FIRST = "accuracy"  # TensorBoard lists groups of tags by the alphabet


def squared_error(mean: Tensor, truth: Tensor, space: Space) -> Tensor:
    """Return the squared distance along a space, over the leading components that ``truth`` has."""
    known = len(axes_of(space, range(truth.shape[-1])))
    return residual(space, truth, mean.to(truth))[..., :known].square().sum(-1)


class TensorBoardMonitor(Onlooker):
    """Writes ESS, RMSE, log-likelihood, every diagnostic and a histogram of the log weights.

    Pass it to a filter to see each step of a run, or call ``log`` once for each step of an
    optimiser. For a run, ESS and RMSE are repeated under ``accuracy/``, so that they come first.

    Scalars are means over the batch. Used for several runs, it goes on counting steps. It takes
    many steps at a time, in one transfer from the device, so a compiled time loop stays whole.

    Args:
        writer: A ``SummaryWriter``.
        truth: The leading components of the true states, shape ``(T, [B], n)``; NaN if unknown.
        prefix: The start of each tag.
        histogram_every: Steps between histograms.
    """

    def __init__(
        self, writer: Any, truth: Any = None, *, prefix: str = "filter", histogram_every: int = 10
    ) -> None:
        self.writer, self.prefix = writer, prefix
        self.histogram_every = require_count("histogram_every", histogram_every)
        self._count, self._flushed = 0, -_FLUSH_SECONDS
        self.set_truth(truth)

    def set_truth(self, truth: Any, first_step: int = 0) -> None:
        """Compare with other true states from now on, the first of them at ``first_step``."""
        host = torch.empty((), dtype=torch.float64, device="cpu")
        self._truth = None if truth is None else to_tensor("truth", truth, host).detach()
        self._first_step = first_step

    def log(self, result: FilterResult | FilterState, global_step: int) -> None:
        """Write one point for a whole call, as a training loop wants, with one read of the device.

        They are means over its steps and sequences, within their lengths: of the ESS, the
        log-likelihood of a step, each alarm and diagnostic, and the error from the truth, if set.
        """
        if not isinstance(result, FilterResult | FilterState):
            raise TypeError(f"log takes a filter's result or state, not a {type(result).__name__}.")
        with torch.no_grad():
            columns = {"ess": result.ess, "log_likelihood_per_step": result.log_likelihoods}
            columns |= result.diagnostics
            if self._truth is not None and (state := getattr(result, "state", result)):
                mean = result.mean[None] if state is result else result.mean
                truth = self._truth_for(self._truth, mean, state.step + 1 - len(mean)).to(mean)
                columns["rmse"] = squared_error(mean, truth, state.space)
            lengths = getattr(result, "lengths", None)
            means = [
                _mean_within(v.to(result.ess), lengths) for v in columns.values() if v is not None
            ]
        for name, value in zip(columns, torch.stack(means).tolist(), strict=True):
            if math.isfinite(value):
                value = math.sqrt(value) if name == "rmse" else value
                self.writer.add_scalar(f"{self.prefix}/{name}", value, global_step)

    def record(self, stretch: Stretch) -> None:
        """Write some steps."""
        every = self.histogram_every
        weights = stretch.log_weights[-self._count % every :: every]
        mean, weights, *columns = _on_host(stretch.mean, weights, *stretch.scalars.values())
        scalars = {k: _finite_means(v) for k, v in zip(stretch.scalars, columns, strict=True)}
        if self._truth is not None:
            truth = self._truth_for(self._truth, mean, stretch.first_step)
            squares = squared_error(mean.double(), truth, stretch.space)
            scalars["rmse"] = squares.reshape(len(mean), -1).nanmean(1).sqrt().tolist()
        histograms = iter(weights)
        for row in zip(*scalars.values(), strict=True):
            self._write(dict(zip(scalars, row, strict=True)))
            if self._count % every == 0:
                cloud = next(histograms)
                finite = cloud[cloud.isfinite()].clamp_min(-1e15)
                self.writer.add_histogram(f"{self.prefix}/log_weights", finite, self._count)
            self._count += 1
        done = stretch.first_step + len(mean) - self._first_step
        last = self._truth is not None and done == len(self._truth)
        if last or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.writer.flush()
            self._flushed = time.monotonic()

    def _write(self, scalars: dict[str, float]) -> None:
        for name, value in scalars.items():
            if math.isfinite(value):
                self.writer.add_scalar(f"{self.prefix}/{name}", value, self._count)
                if name in ("ess", "rmse"):
                    self.writer.add_scalar(f"{_FIRST}/{self.prefix}/{name}", value, self._count)

    def _truth_for(self, given: Tensor, mean: Tensor, step: int) -> Tensor:
        """Return the rows of the truth for the means of some steps, from this one on."""
        truth, first = given[..., None] if given.ndim == 1 else given, step - self._first_step
        fits = first >= 0 and truth.shape[1:-1] == mean.shape[1:-1]
        fits = fits and truth.shape[-1] <= mean.shape[-1]
        if not fits or first + len(mean) > len(truth):
            step += max(len(truth) - first, 0) if fits else 0
            raise ValueError(
                f"truth has shape {tuple(given.shape)}, but step {step} needs a row of "
                f"shape {tuple(mean.shape[1:])}, or its leading components."
            )
        return truth[first : first + len(mean)]


def _mean_within(values: Tensor, lengths: Tensor | None) -> Tensor:
    """Return the mean of the finite ``values (T, [B], ...)`` that lie within their sequences."""
    if lengths is not None:
        steps = torch.arange(len(values), device=values.device).view(-1, *[1] * lengths.ndim)
        values = choose(steps < lengths, values, torch.nan)
    return values.where(values.isfinite(), torch.nan).nanmean()


def _on_host(*tensors: Tensor) -> list[Tensor]:
    """Return tensors on the host, in one transfer."""
    parts = torch.cat([t.flatten() for t in tensors]).cpu().split([t.numel() for t in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def _finite_means(values: Tensor) -> list[float]:
    """Return the mean of each step's finite entries; NaN if it has none."""
    rows = values.reshape(len(values), -1)
    return rows.where(rows.isfinite(), torch.nan).nanmean(1).tolist()
