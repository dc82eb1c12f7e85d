"""Warnings at ``backward``: of a gradient that is NaN, or that is known to leave something out."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.errors import AccuracyWarning
from ..numerics.internals import is_batched, transformed
from ..numerics.tensors import has_values, needing_gradients

_NOT_FINITE = (
    "A gradient that went through the filter is NaN or infinite. The model's own formula has no "
    "derivative at some particle, as sqrt and log have none at 0, even in the branch of a "
    "torch.where that is not taken. Make its argument safe first, or learn the parameter's log."
)
_COLLAPSED = (
    "The loss reads a covariance from a step whose weight lies on too few particles to span the "
    "state, so its gradient may be far too large. Use result.log_prob(states), with keep_history."
)


class GradientWatch:
    """Listens for a backward pass through a filter's results. A filter keeps one."""

    def __init__(self) -> None:
        self.handles: list[Any] = []
        self.sums: list[Tensor] = []

    def watch(self, results: Iterable[Any], sources: Sequence[Tensor], gaps: list[str]) -> None:
        """Warn, if results are differentiated, of the ``gaps`` and of NaN in sources' gradients."""
        outputs = [r for r in results if isinstance(r, Tensor) and r.requires_grad]
        if transformed():  # forward mode has no backward pass to wait for
            _warn(gaps)
            return
        sources = [source for source in needing_gradients(sources) if has_values(source)]
        if not (sources or gaps):
            return
        told = list(gaps)

        def begin(_: Tensor | None) -> None:
            _warn(told)
            told.clear()
            self._listen(sources)

        for output in outputs:
            output.register_hook(begin)

    def _listen(self, sources: Sequence[Tensor]) -> None:
        self._settle()
        self.handles = [source.register_hook(self._note) for source in sources]

    def _note(self, gradient: Tensor | None) -> None:
        """A device is read once, when all gradients have come; at the latest in the next pass."""
        if gradient is None or gradient.is_sparse or is_batched(gradient):
            return
        self.sums.append(gradient.detach().sum())
        if gradient.is_cpu and not self.sums[-1].isfinite() or len(self.sums) >= len(self.handles):
            self._settle()

    def _settle(self) -> None:
        sums, self.sums = self.sums, []
        while self.handles:
            self.handles.pop().remove()
        if sums and not torch.stack([total.to(sums[0]) for total in sums]).isfinite().all():
            _warn([_NOT_FINITE])


def watch_covariance(covariance: Tensor, ess: Tensor, drawn: int) -> None:
    """Warn if a loss reads a covariance whose ESS is too low for its ``drawn`` components."""

    def check(gradient: Tensor | None) -> None:
        if gradient is None or is_batched(gradient):
            return
        if (gradient.flatten(-2).any(-1) & (ess < drawn + 1)).any():
            _warn([_COLLAPSED])

    if covariance.requires_grad and has_values(ess) and not transformed():
        covariance.register_hook(check)


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
