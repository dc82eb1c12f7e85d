"""The ensemble Kalman filter, for hundreds or thousands of states."""

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ..core.diagnostics import defer_fields
from ..core.filter import Filter
from ..core.result import FilterResult
from ..core.state import sample_covariance
from ..numerics.errors import require_count
from ..numerics.tensors import has_values
from ..spaces.flat import EUCLIDEAN
from ..statespace.conversion import to_tensor
from ..statespace.model import Model
from ..statespace.observations import Series
from .ensemble_step import LARGEST_REPORTED, EnsembleStep, neighbours_in


class EnsembleFilter(Filter):
    """The ensemble transform Kalman filter. Its members are moved, and never weighted.

    It serves any dynamics that can be simulated, and any observations that have a mean and a
    variance. With over 32 states, ``covariance`` is formed only if it is read.

    Args:
        model: The system. The filter follows its dtype and device.
        num_members: Members per sequence.
        inflation: The factor on the members' spread before each update, such as 1.02; a parameter
            is learned. By default it is estimated at each step.
        taper: How far each observation may move each state, from 0 to 1: shape ``(d, m)``, dense
            or sparse. Give one if there are far more states than members.
        options: ``keep_history``, ``truncate``, ``checkpoint_every``, ``innovations`` and
            ``alarms``, as for every ``Filter``.
    """

    def __init__(
        self,
        model: Model,
        num_members: int = 40,
        *,
        inflation: float | Tensor | None = None,
        taper: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        self.num_members = require_count("num_members", num_members, 2)
        if inflation is not None and not 0 < float(torch.as_tensor(inflation).detach()) < math.inf:
            raise ValueError(f"inflation is a factor, such as 1.02, or None; got {inflation}.")
        self.inflation = inflation
        self.taper = None if taper is None else _Taper(taper, model.like)

    @torch.compiler.disable
    def forward(
        self, *arguments: Any, keep_history: bool | None = None, **more: Any
    ) -> FilterResult:
        """Filter whole sequences, as ``Filter.forward`` does."""
        wanted = self.keep_history if keep_history is None else keep_history
        result = super().forward(*arguments, keep_history=True, **more)
        members, state = result.particles, result.state
        assert members is not None
        if members.shape[-1] > LARGEST_REPORTED:
            space = state.space if state else EUCLIDEAN
            compute = cache(lambda: {"covariance": sample_covariance(members, space)})
            defer_fields(result, ["covariance"], compute)
        if not wanted:
            result.particles = result.log_weights = None
        return result

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [f"num_members={self.num_members}", super().extra_repr()]))

    def _bind(
        self, y: Any, inputs: Any, history: bool, after: Any, **options: Any
    ) -> tuple[Series, EnsembleStep]:
        series, bound = self._bind_state_space(y, inputs, options)
        if bound.sensor.exact:
            raise ValueError("observation_cov is singular. Use GaussianFilter for an exact sensor.")
        shape = bound.dimension, bound.observation_space.dimension or series.y.shape[2]
        taper = self.taper
        if taper is not None and taper.shape != shape:
            raise ValueError(f"taper has shape {taper.shape}, but needs (d, m), which is {shape}.")
        if not series.first_step:
            bound.inspect(series, derivatives=False)
        neighbours = None if taper is None else (taper.index, taper.weights)
        count = require_count("num_members", self.num_members, 2)
        return series, EnsembleStep(bound, count, self.inflation, neighbours)


class _Taper(nn.Module):
    """A taper, kept as the entries of each row that are not zero."""

    index: Tensor
    weights: Tensor

    def __init__(self, taper: Any, like: Tensor) -> None:
        super().__init__()
        if hasattr(taper, "tocoo"):  # SciPy's
            entries = taper.tocoo()
            places = torch.stack([torch.as_tensor(k, device="cpu") for k in entries.coords])
            taper = torch.sparse_coo_tensor(
                places, entries.data, entries.shape, check_invariants=True
            )
        taper = to_tensor("taper", taper, like).detach()
        if taper.ndim != 2:
            raise ValueError(f"taper has shape {tuple(taper.shape)}, but needs (d, m).")
        self.shape, (index, weights) = tuple(taper.shape), neighbours_in(taper)
        if has_values(weights) and not ((weights >= 0) & (weights <= 1 + 1e-6)).all():
            raise ValueError("taper must have entries from 0 to 1.")
        self.register_buffer("index", index)
        self.register_buffer("weights", weights)
