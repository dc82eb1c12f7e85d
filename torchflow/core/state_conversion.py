"""States on their way into a run, and results on their way out."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..numerics.randomness import Random
from ..observers.alarms import ALARMS
from ..smc.particle_step import FilterStep
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import PARTS
from ..statespace.observations import Series
from .result import HISTORY, SUMMARY, Columns, FilterResult
from .state import FilterState


def as_given(state: FilterState, batched: bool) -> FilterState:
    """Return a state with a batch axis only if the caller's data had one."""
    return state if batched else state.apply(lambda tensor: tensor[0])


def converted(
    state: FilterState, like: Tensor, bound: BoundModel, shape: tuple[int, ...], source: str
) -> FilterState:
    """Check that a caller's state has ``([B], N)`` particles. Give it a batch axis and dtype."""
    expected = (*shape, bound.dimension)
    if state.particles.shape != expected or (state.modes is not None) != bool(bound.modes):
        raise ValueError(
            f"state has particles of shape {tuple(state.particles.shape)}, but {source} need "
            f"{expected}, {'with' if bound.modes else 'without'} modes."
        )

    def convert(tensor: Tensor) -> Tensor:
        tensor = tensor.to(like if tensor.is_floating_point() else like.device)
        tensor = tensor.clone() if tensor.is_inference() else tensor
        return tensor if len(shape) > 1 else tensor[None]

    return state.apply(convert)


def resumed(
    state: FilterState, series: Series, bound: BoundModel, count: int, random: Random
) -> FilterState:
    """Return a caller's state for a run. If other states were marginalised, they are drawn."""
    shape = (series.y.shape[1], count) if series.batched else (count,)
    source = f"this filter and observations of shape {series.given}"
    state = converted(state, series.y, bound, shape, source)
    cloud = bound.cloud_for(state).marginalising(bound.marginalised, random)
    parts: dict[str, Any] = dict.fromkeys(PARTS) | cloud.named()
    return replace(state, marginalised=cloud.marginalised, **parts)


def no_steps(filter_step: FilterStep, y: Tensor, history: bool) -> Columns:
    """Return the columns of a run on no observations."""
    size, count, width = filter_step.bound.dimension, filter_step.count, y.shape[2]
    shapes: dict[str, tuple[int, ...]] = {"mean": (size,), "covariance": (size, size)}
    shapes |= dict.fromkeys(("ess", "log_likelihoods", *filter_step.reports, *ALARMS), ())
    if filter_step.innovations:
        shapes |= {"innovation": (width,), "innovation_cov": (width, width)}
    if history:
        shapes |= {"particles": (count, size), "log_weights": (count,), "ancestors": (count,)}
    if history and (linear := len(filter_step.bound.marginalised)):
        shapes["roots"] = count, linear, linear
    return {name: y.new_zeros(*y.shape[:2], *shape) for name, shape in shapes.items()}


def result_of(state: FilterState | None, columns: Columns, series: Series) -> FilterResult:
    """Return what the caller gets."""
    total = series.y.new_zeros(series.y.shape[1]) if state is None else state.log_likelihood
    if not series.batched:
        total, columns = total[0], {name: column[:, 0] for name, column in columns.items()}
    named = {name: columns.pop(name) for name in SUMMARY + HISTORY if name in columns}
    last = state and as_given(state, series.batched)
    return FilterResult(log_likelihood=total, diagnostics=columns, state=last, **named)
