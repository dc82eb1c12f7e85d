"""Sensors whose function scores the observation. ``docs/method.md`` has the mathematics."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..numerics.collectives import in_python
from ..numerics.linalg import cholesky, log_diagonal, solve
from ..numerics.tensors import identity
from ..update.density import DensityUpdate
from ..update.whitened import Reading, Update, unit_reading
from .function_cache import FunctionCache
from .laws.base import Law
from .laws.distributions import log_density
from .laws.noise import flat_shape
from .laws.parametric import ParametricLaw
from .laws.student_t import log_student
from .observations import Frame, Series
from .sensors import AdditiveSensor, ManifoldSensor, Sensor

_OFFSET = 50.0  # added to each log standard deviation, to keep their sum positive
_HALF_LOG_TAU = math.log(math.tau) / 2


def sensor_of(cache: FunctionCache, law: Law, state: Tensor, series: Series | None) -> Sensor:
    """Return the sensor for a series, or for simulating and forecasting if there is none."""
    batch = series.y.shape[1] if series else 1
    if isinstance(law, ParametricLaw):
        return ParametricSensor(law, batch)
    if law.noise is None:
        return LogDensitySensor(cache, law, state, series) if series else Sensor(law)
    plain = AdditiveSensor(law) if law.space.flat else ManifoldSensor(law, batch)
    varies = law.noise.function and not law.noise.function.constant
    return VaryingNoiseSensor(plain, batch) if varies else plain


class _ScoringSensor(Sensor):
    """A sensor whose function is itself given the observation."""

    scores, log_constant = True, 0.0

    def __init__(self, cache: FunctionCache, law: Law, shape: tuple[int, ...], batch: int) -> None:
        self.cache, self.law, self.shape = cache, law, shape
        ones = cache.like.new_ones(()).expand(batch, 1, *shape)
        self.given = {Key.Y: ones, Key.SEEN: ones > 0} | self._constants()

    def _constants(self) -> Given:
        return {} if self.law.dof is None else {Key.DOF: self.law.dof.view(1, 1)}

    def examine(self, call: Callable[..., Any], parts: tuple[Any, ...], state: Tensor) -> None:
        """Set the function, and the reading that leaves its values as they are."""
        self.function = function = self.cache.derived(
            parts[0].name,
            self.kind.__name__,
            call,
            parts,
            state,
            self.given,
            density=self.kind is not Update,
        )
        self.reading = unit_reading(function.width, state, self.log_constant)
        self.tensors = [*self.reading]

    def filled(self, y: Tensor, seen: Tensor) -> Tensor:
        """Return ``y (B, m)`` with a stand-in for each missing entry."""
        return torch.where(seen, y, 0)

    def read(self, frame: Frame) -> tuple[Reading, Given]:
        seen = ~frame.y.isnan()
        y = self.filled(frame.y, seen) if frame.gaps else frame.y
        own = {Key.Y: y.view(-1, 1, *self.shape), Key.SEEN: seen.view(-1, 1, *self.shape)}
        return self.reading, frame.inputs | own | self._constants()


class VaryingNoiseSensor(_ScoringSensor):
    """y = h(x) + noise whose covariance depends on x.

    Its function is the whitened residual, and one more entry whose square is the log determinant
    up to a constant. So every proposal treats it as a sum of squares. If the state sets only the
    spread, or the noise is Student-t, it is a log density.
    """

    def __init__(self, plain: AdditiveSensor, batch: int, density: bool = False) -> None:
        law, self.plain, self.straight = plain.law, plain, plain.straight
        h, noise, width = law.f, law.noise, law.noise.size
        super().__init__(law.cache, law, law.shape, batch)
        squares, covariance_of = (
            not (density or h.constant or noise.dof is not None),
            noise.function,
        )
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

        self.examine(call, (h, covariance_of, law.space), h.state)

    @property
    def additive(self) -> Sensor:
        return self.plain

    def as_density(self) -> Sensor:
        batch = len(self.given[Key.Y])
        return VaryingNoiseSensor(self.plain, batch, True) if self.kind is Update else self

    def admit(self, series: Series) -> None:
        self.plain.admit(series)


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


class ParametricSensor(_ScoringSensor):
    """Observations whose function returns a distribution: y ~ h(x)."""

    kind = DensityUpdate

    def __init__(self, law: ParametricLaw, batch: int) -> None:
        super().__init__(law.cache, law, law.shape, batch)
        h, shape, self.joint = law.f, law.family.shape, law.inner.event_shape.numel()
        self.support = f"the support of {type(law.inner).__name__}"

        def call(x: Tensor, given: Given) -> Tensor:
            y, seen = given[Key.Y].reshape(shape), given[Key.SEEN].reshape(shape)
            return log_density(h.outcome(x, given), y, seen).sum()

        self.examine(call, (h,), h.state)


class LogDensitySensor(_ScoringSensor):
    """log p(y | x) = g(y, x), summed. If g has the leading axes of y, its entries are theirs."""

    kind, has_parameters = DensityUpdate, False

    def __init__(self, cache: FunctionCache, law: Law, state: Tensor, series: Series) -> None:
        super().__init__(cache, law, series.row, series.y.shape[1])
        name, shape = "observation_log_prob", self.shape
        score = cache.function(name, state, {Key.Y: self.given[Key.Y]}, roles="yx")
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

    def inspect(self, series: Series) -> None:
        if self.broadcast:
            raise ValueError(
                f"observations of shape {series.given} may be {series.y.shape[1]} sequences, "
                "but observation_log_prob makes a tensor of that shape too. If they are one "
                "sequence, give it a batch axis of length 1. If not, filter another number at once."
            )
