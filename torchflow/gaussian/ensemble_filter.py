"""The ensemble Kalman filter, for hundreds or thousands of states."""

import math
import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Cauchy, MixtureSameFamily, Pareto, StudentT

from ..core.call import Call
from ..core.diagnostics import defer_fields
from ..core.filter import Filter
from ..core.state import FilterState, sample_covariance
from ..inspection.degrees import LINEAR, degrees_of
from ..numerics.errors import AccuracyWarning, require_count
from ..numerics.guards import require_memory
from ..numerics.internals import transformed
from ..numerics.randomness import Random
from ..numerics.tensors import has_values, needing_gradients, tensors_in
from ..spaces.flat import EUCLIDEAN
from ..statespace.base_model import Model
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.conversion import to_tensor
from ..statespace.linearity import is_linear_gaussian
from ..statespace.observations import Series
from .ensemble_step import LARGEST_REPORTED, EnsembleStep, members_to_match
from .ensemble_update import Neighbours, neighbours_in

_USUAL, _MOST = 40, 1002  # members, unless their number is named
_HEAVY = StudentT, Cauchy, Pareto, MixtureSameFamily


class EnsembleFilter(Filter):
    """The ensemble transform Kalman filter. Its members are moved, and never weighted.

    It serves any dynamics that can be simulated, and observations whose mean tells of the state and
    whose tails are light. With over 32 states, ``covariance`` is formed only if it is read.

    Args:
        model: The system. The filter follows its dtype and device.
        num_members: Members per sequence. By default there are 40 or, without a taper, the 2d + 2
            with which it is exact on a linear model, if that is more.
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
        num_members: int | None = None,
        *,
        inflation: float | Tensor | None = None,
        taper: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        self.num_members = (
            None if num_members is None else require_count("num_members", num_members, 2)
        )
        if inflation is not None and not 0 < float(torch.as_tensor(inflation).detach()) < math.inf:
            raise ValueError(f"inflation is a factor, such as 1.02, or None; got {inflation}.")
        self.inflation = inflation
        self.taper = None if taper is None else _Taper(taper, model.like)

    def _call(self, call: Call) -> Any:
        """Have a large covariance formed when it is read: from the history, or by a second run."""
        random, serve, history = (
            Random.like(self.model.like, call.generator),
            super()._call,
            call.history,
        )
        if call.online or not has_values(self.model.like):
            return serve(call)
        graph = torch.is_grad_enabled() and needing_gradients(
            [*self.parameters(), *tensors_in(call.y)]
        )
        kept, before = bool(history or graph or transformed()), random.source.get_state()
        result = serve(call._replace(generator=random.generator, history=kept))
        members, means, tracked = result.particles, result.mean, torch.is_grad_enabled()

        def again() -> Tensor:
            with torch.set_grad_enabled(tracked), warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)
                source = random.starting_at(before).generator
                found = serve(call._replace(generator=source, monitor=None, history=True))
            if not torch.allclose(found.mean, means, 1e-4, 1e-4 * float(means.detach().std())):
                raise ValueError(
                    "The covariance is formed by running the call again, but that gave other "
                    "means. Read it before the model or the data change, or pass keep_history=True."
                )
            return found.particles

        def covariance() -> dict[str, Tensor]:
            return {"covariance": sample_covariance(again() if members is None else members, space)}

        if means.shape[-1] > LARGEST_REPORTED:
            space = result.state.space if result.state else EUCLIDEAN
            defer_fields(result, ["covariance"], cache(covariance))
        if not history:
            result.particles = result.log_weights = None
        return result

    def extra_repr(self) -> str:
        own = self.num_members and f"num_members={self.num_members}"
        return ", ".join(filter(None, [own or "", super().extra_repr()]))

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
        _require_light_tails(bound)
        neighbours = None if taper is None else Neighbours.of(taper.index, taper.weights, shape[1])
        count, inflation = self._count(bound, after), self.inflation
        if inflation is None and count >= members_to_match(bound) and is_linear_gaussian(bound):
            inflation = 1.0  # the members then have the exact moments
        (steps, batch, _), local = series.y.shape, 0 if taper is None else taper.index.numel()
        require_memory(
            batch * count * (6 * sum(shape) + 2 * local + history * steps * shape[0]),
            series.y,
            f"{count:,} members × {batch:,} sequence(s) × {shape[0]} dimension(s)",
            "Lower num_members or the batch size, or filter fewer steps at a time.",
        )
        return series, EnsembleStep(bound, count, inflation, neighbours)

    def _count(self, bound: BoundStateSpaceModel, after: FilterState | None) -> int:
        if self.num_members is not None:
            return require_count("num_members", self.num_members, 2)
        given = after.log_weights.shape[-1] if after else bound.start.sizes[1]
        if given and given > 1:
            return given
        if self.taper is not None:
            return _USUAL
        if (count := members_to_match(bound)) > _MOST:
            raise ValueError(
                f"With {bound.dimension} states, an ensemble needs {count} members. "
                "Give a taper, or name num_members."
            )
        return max(count, _USUAL)


def _require_light_tails(bound: BoundStateSpaceModel) -> None:
    """Refuse a sensor that a shift by the observation's mean would get wrong."""
    law, states = bound.observation, range(bound.size)
    if law.dof is not None or isinstance(getattr(law, "inner", None), _HEAVY):
        fault = "has heavy tails, and one outlier would throw the members"
    elif bound.sensor.scores and bound.knows_shape:
        f = law.f if law.noise else law.moments_function("GaussianFilter or ParticleFilter")
        if max(degrees_of(f, states)[: math.prod(law.shape)]) >= LINEAR:
            return
        fault = "has a mean that does not depend on the state, so the members would never move"
    else:
        return
    raise TypeError(f"The observation's law {fault}. Use GaussianFilter or ParticleFilter.")


class _Taper(nn.Module):
    """A taper, kept as the entries of each row that are not zero."""

    index: Tensor
    weights: Tensor

    def __init__(self, taper: Any, like: Tensor) -> None:
        super().__init__()
        if hasattr(taper, "tocoo"):  # SciPy's
            entries = taper.tocoo()
            places = torch.stack(
                [torch.as_tensor(k, device="cpu") for k in (entries.row, entries.col)]
            )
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
