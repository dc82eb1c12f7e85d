"""Sensors whose function scores the observation. ``docs/method.md`` has the mathematics."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, VonMises

from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..inspection.vmap_adapter import Batchable
from ..numerics.collectives import in_python
from ..numerics.errors import AccuracyWarning
from ..numerics.linalg import cholesky, log_diagonal, solve
from ..numerics.randomness import Random
from ..numerics.tensors import finite, identity
from ..spaces.flat import WithAngles
from ..update.density import DensityUpdate
from ..update.whitened import Reading, Update, unit_reading
from .distributions import log_density, unwrapped
from .drawing import draw, law_parameters, valid_rows
from .function_cache import FunctionCache
from .noise import flat_shape
from .observation_models import AdditiveObservation, ObservationModel
from .observations import Frame, Series
from .student_t import log_student

_OFFSET = 50.0  # added to each log standard deviation, to keep their sum positive
_HALF_LOG_TAU = math.log(math.tau) / 2


class _ScoringObservation(ObservationModel):
    """A sensor whose function is itself given the observation."""

    log_constant = 0.0

    def __init__(self, cache: FunctionCache, shape: tuple[int, ...], batch: int) -> None:
        self.cache, self.shape = cache, shape or (1,)
        ones = cache.like.new_ones(()).expand(batch, 1, *self.shape)
        self.given, self.constants = {Key.Y: ones, Key.SEEN: ones > 0}, dict[Any, Tensor]()

    def examine(self, call: Callable[..., Any], parts: tuple[Any, ...], state: Tensor) -> None:
        """Set the function, and the reading that leaves its values as they are."""
        self.given = self.given | self.constants
        self.function = function = self.cache.derived(
            parts[0].name, "scored", call, parts, state, self.given, density=self.kind is not Update
        )
        self.reading = unit_reading(function.width, state, self.log_constant)
        self.tensors = [*self.tensors, *self.reading, *self.constants.values()]

    def filled(self, y: Tensor, seen: Tensor) -> Tensor:
        """Return ``y (B, m)`` with a stand-in for each missing entry."""
        return torch.where(seen, y, 0)

    def read(self, frame: Frame) -> tuple[Reading, Given]:
        seen = ~frame.y.isnan()
        y = self.filled(frame.y, seen) if frame.gaps else frame.y
        own = {Key.Y: y.view(-1, 1, *self.shape), Key.SEEN: seen.view(-1, 1, *self.shape)}
        return self.reading, frame.inputs | own | self.constants


class VaryingNoiseObservation(_ScoringObservation):
    """y = h(x) + noise whose covariance depends on x.

    Its function is the whitened residual, and one more entry whose square is the log determinant
    up to a constant. So every proposal treats it as a sum of squares. If the state sets only the
    spread, or the noise is Student-t, it is a log density.
    """

    def __init__(self, plain: AdditiveObservation, batch: int) -> None:
        h, noise, space, width = plain.h, plain.noise, plain.data_space, plain.noise.size
        super().__init__(plain.cache, h.shape, batch)
        self.additive, self.tensors, self.can_draw = plain, noise.tensors, True
        self.draw, self.moments = plain.draw, plain.moments  # type: ignore[method-assign]
        self.admit, self.target = plain.admit, plain.target  # type: ignore[method-assign]
        self.straight, self.data_space = plain.straight, space
        self.constants = {} if noise.dof is None else {Key.DOF: noise.dof.view(1, 1)}
        squares, covariance_of = not h.constant and noise.dof is None, noise.function
        self.kind, self.has_parameters = Update if squares else DensityUpdate, squares
        self.log_constant = _OFFSET * width * squares

        def call(x: Tensor, given: Given) -> Tensor:
            covariance, (offset, seen) = covariance_of(x, given), plain.offset(x, given)
            covariance = covariance.reshape(flat_shape(covariance.shape, noise.shape))
            residual, log_scale = _whitened(torch.where(seen, offset, 0), covariance, seen)
            count = seen.sum(dtype=x.dtype)
            if Key.DOF in given:
                return log_student(residual.square().sum(), count, given[Key.DOF]) - log_scale
            log_scale = log_scale + count * _HALF_LOG_TAU
            if squares:
                return torch.cat([residual, (2 * (log_scale + _OFFSET * width)).sqrt()[None]])
            return -log_scale - residual.square().sum() / 2

        self.examine(call, (h, covariance_of, space), h.state)


def _whitened(offset: Tensor, covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the standardised offset, and the log determinant of the root of what is seen."""
    if covariance.ndim < 2:
        scale = torch.where(seen, covariance, 1).sqrt()
        return offset / scale, scale.log().sum()
    covariance = torch.where(seen[:, None] & seen, covariance, identity(len(seen), offset))
    sizes = covariance.diagonal().sqrt()
    lopsided = ((covariance - covariance.mT).square() / (sizes[:, None] * sizes).square()).sum()
    root = cholesky(torch.where((lopsided * 1e8).int() == 0, covariance, math.nan))
    return solve(root, offset), log_diagonal(root)


class DistributionObservation(_ScoringObservation):
    """Observations whose function returns a distribution: y ~ h(x)."""

    kind, can_draw = DensityUpdate, True

    def __init__(self, cache: FunctionCache, h: UserFunction, batch: int) -> None:
        assert h.family is not None
        self.h, self.family, shape = h, h.family, h.family.shape
        super().__init__(cache, shape, batch)
        inner = unwrapped(h.family.skeleton)
        self.joint = inner.event_shape.numel()
        self.bearings = isinstance(getattr(inner, "component_distribution", inner), VonMises)
        self.data_space = WithAngles(tuple(range(math.prod(shape))) * self.bearings)
        self.support = f"the support of {type(inner).__name__}"

        def call(x: Tensor, given: Given) -> Tensor:
            y, seen = given[Key.Y].reshape(shape), given[Key.SEEN].reshape(shape)
            return log_density(h.outcome(x, given), y, seen).sum()

        self.examine(call, (h,), h.state)

    def draw(self, x: Tensor, inputs: Given, step: int, random: Random) -> Tensor:
        rows, _ = law_parameters(self.cache, self.h, x, inputs, step)
        return draw(self.family.from_rows(rows), (), random)[0].reshape(*x.shape[:2], -1)

    def moments(self, x: Tensor, inputs: Given, step: int) -> tuple[Tensor, ...] | None:
        mixed = isinstance(unwrapped(self.family.skeleton), MixtureSameFamily)
        if self.joint > 1 or (self.bearings and mixed):  # torch would average the angles as numbers
            return None
        rows, alive = self.cache.apply(self.h, valid_rows, x, inputs)
        try:
            with Batchable():
                law = self.family.from_rows(rows)
                mean, variance = (v.reshape(*rows.shape[:2], -1) for v in (law.mean, law.variance))
        except NotImplementedError:
            return None
        if self.bearings:  # from the circular variance to that of the wrapped normal like it
            variance = -2 * (-variance).log1p()
        alive = alive[..., None] & finite(mean + variance)
        return torch.where(alive, mean, 0), torch.where(alive, variance, 1).sqrt(), alive


class LogDensityObservation(_ScoringObservation):
    """log p(y | x) = g(y, x), summed. If g has the leading axes of y, its entries are theirs."""

    kind, has_parameters = DensityUpdate, False

    def __init__(self, cache: FunctionCache, g: Any, state: Tensor, series: Series) -> None:
        super().__init__(cache, series.row, series.y.shape[1])
        name, shape = "observation_log_prob", self.shape
        score = cache.function(name, g, state, {Key.Y: self.given[Key.Y]}, roles="yx")
        if score.family:
            raise ValueError(f"{name} returns a Distribution. Pass it as observation= instead.")
        if score.width > 1 and score.shape != shape[: len(score.shape)]:
            raise ValueError(
                f"{name} returns shape {score.shape} for y of shape {shape}. "
                "Return one number, or one for each entry of y."
            )
        self.joint = math.prod(shape) // score.width

        def call(x: Tensor, given: Given) -> Tensor:
            seen = given[Key.SEEN].reshape(score.width, -1)[:, 0]
            return torch.where(seen, score(x, given).flatten(), 0).sum()

        self.examine(call, (score,), state)
        self.broadcast = series.batched and series.given[-len(shape) - 1 :] in score.shapes
        self.broadcast &= series.y.shape[1] > 1

    def filled(self, y: Tensor, seen: Tensor) -> Tensor:
        """Fill a missing entry from another sequence or entry, since the support is unknown."""
        in_python("missing entries of observation_log_prob")
        columns = torch.where(seen, y, -math.inf).detach().amax(0)
        columns = torch.where(columns.isinf(), columns.max(), columns)
        return torch.where(seen, y, columns.nan_to_num(neginf=1))

    def inspect(self, series: Series, first: Frame) -> None:
        if self.broadcast:
            warnings.warn(
                f"observations of shape {series.given} were read as {series.y.shape[1]} sequences, "
                f"but observation_log_prob makes a tensor of them all. If they are one sequence, "
                "give it a batch axis of length 1.",
                AccuracyWarning,
                stacklevel=2,
            )


CANNOT_SIMULATE = (
    "observation_log_prob gives no way to draw observations. To simulate, pass an observation= "
    "that returns a Distribution."
)
