"""A filter's progress, live in TensorBoard."""

import time
from typing import Any

import torch
from torch import Tensor

from ..core.state import FilterState
from ..numerics.errors import require_count
from ..spaces.base import Space
from ..spaces.tangents import axes_of, residual
from ..statespace.conversion import to_tensor

_FLUSH_SECONDS = 2.0
_FIRST = "accuracy"  # TensorBoard lists groups of tags by the alphabet


def squared_error(mean: Tensor, truth: Tensor, space: Space) -> Tensor:
    """Return the squared distance along a space, over the leading components that ``truth`` has."""
    known = len(axes_of(space, range(truth.shape[-1])))
    return residual(space, truth, mean.to(truth))[..., :known].square().sum(-1)


class TensorBoardMonitor:
    """Writes ESS, RMSE, log-likelihood, every diagnostic and a histogram of the log weights.

    ESS and RMSE are repeated under ``accuracy/``, so that they come first.

    Scalars are means over the batch. Used for several runs, it goes on counting steps. It reads
    from the device at every step, so leave it out of runs that are timed.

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

    def __call__(self, state: FilterState) -> None:
        """Record one step."""
        state = state.detach()
        scalars = {"ess": state.ess, "log_likelihood": state.log_likelihood, **state.diagnostics}
        if (truth := self._truth_at(state)) is not None:
            scalars["rmse"] = (
                squared_error(state.mean.to(truth), truth, state.space).nanmean().sqrt()
            )
        for name, values in scalars.items():
            if (finite := values[values.isfinite()]).numel():
                value = finite.mean().item()
                self.writer.add_scalar(f"{self.prefix}/{name}", value, self._count)
                if name in ("ess", "rmse"):
                    self.writer.add_scalar(f"{_FIRST}/{self.prefix}/{name}", value, self._count)
        if self._count % self.histogram_every == 0:
            weights = state.log_weights[state.log_weights.isfinite()].clamp_min(-1e15).cpu()
            self.writer.add_histogram(f"{self.prefix}/log_weights", weights, self._count)
        self._count += 1
        last = self._truth is not None and state.step - self._first_step == len(self._truth) - 1
        if last or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.writer.flush()
            self._flushed = time.monotonic()

    def _truth_at(self, state: FilterState) -> Tensor | None:
        if self._truth is None:
            return None
        truth = self._truth[..., None] if self._truth.ndim == 1 else self._truth
        shape = state.mean.shape
        if (
            not 0 <= state.step - self._first_step < len(truth)
            or truth.shape[1:-1] != shape[:-1]
            or truth.shape[-1] > shape[-1]
        ):
            raise ValueError(
                f"truth has shape {tuple(self._truth.shape)}, but step {state.step} needs a row of "
                f"shape {tuple(shape)}, or its leading components."
            )
        return truth[state.step - self._first_step]
