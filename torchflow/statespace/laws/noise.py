"""The covariance of added noise, constant or varying, as a root for each step."""

import math

import torch
from torch import Tensor

from ...inspection.packing import Given
from ...inspection.user_function import UserFunction
from ...numerics.tensors import as_list, has_values
from ...spaces.base import Space
from ...update.whitened import Reading, read
from ..constants import Constants, Setting
from ..covariances import as_matrix, check_shape, factorise, root_of, without_zeros
from ..function_cache import FunctionCache
from ..model_spaces import require_tangent


class Noise:
    """Gaussian or Student-t noise.

    Args:
        cache: The model's function cache.
        name: What error messages call the covariance.
        covariance: One of the model's numbers, or an examined function.
        shape: The shape of what the noise is added to.
        space: The space that this is in. On a manifold the noise is in the tangent.
        sensor: Whether it is a sensor's noise, which must be positive definite.
        dof: Degrees of freedom; None for a Gaussian.

    Attributes:
        function: The covariance, if it depends on the state or on the inputs. Else ``setting`` is.
        exact: Whether it is a sensor's, and has a variance of zero for which a stand-in serves.
        singular: Whether the covariance is singular, or may become so.
    """

    def __init__(
        self,
        cache: FunctionCache,
        name: str,
        covariance: Setting | UserFunction,
        shape: tuple[int, ...],
        space: Space,
        sensor: bool,
        dof: Setting | None,
    ) -> None:
        shape = shape if space.flat else (space.dimension,)
        self.cache, self.name, self.sensor = cache, name, sensor
        self.size, self.shape, self.exact = torch.Size(shape).numel(), shape, False
        self.function: UserFunction | None = None
        self.singular = True
        self._dof = dof and Constants([dof()], dof, _positive)
        self.constants = [self._dof] if self._dof else []
        if isinstance(covariance, UserFunction):
            require_tangent(name, covariance.shape, space)
            check_shape(name, flat_shape(covariance.shape, shape), self.size)
            if covariance.takes_inputs or not covariance.constant:
                self.function = covariance
                return
            function = covariance
            covariance = Setting(lambda: function(function.state, {}))
        self.setting, value = covariance, covariance()
        require_tangent(name, value.shape, space)
        self._fixed = self._factorised(value.reshape(flat_shape(value.shape, shape)))
        self.constants.append(self._fixed)

    def _factorised(self, value: Tensor) -> Constants:
        plain = value.shape == (self.size,) * 2 and has_values(value) and not value.requires_grad
        diagonal = plain and torch.equal(value, value.diagonal().diag())
        value = value.diagonal() if diagonal else value
        if self.sensor and has_values(value):
            value, self.exact = without_zeros(value)
        root = factorise(self.name, value, self.size, self.sensor)[None, None]
        if self.sensor:
            self._seen = root.new_ones(1, 1, self.size, dtype=torch.bool)
            self.constants.append(Constants([self._seen]))
        varies = not self.setting.fixed and has_values(root)
        zeros = zeros_of(root) if has_values(root) else ()
        form, self.singular = (self.shape, self.sensor, diagonal, zeros * varies), bool(zeros)
        return Constants(_forms(root, self.sensor), self.setting, _constant_root, *form)

    @property
    def dof(self) -> Tensor | None:
        """The degrees of freedom; None for a Gaussian."""
        return self._dof.values[0] if self._dof else None

    def root(self, x: Tensor | None, inputs: Given, step: int) -> Tensor:
        """Return standard deviations or lower factors, with the leading axes ``(B, N)``."""
        if (function := self.function) is None:
            return self._fixed.values[0]
        x = function.state[None, None] if x is None or function.constant else x
        root, valid = self.cache.apply(function, _varying_root, x, inputs, self.shape, self.sensor)
        kind = "definite" if self.sensor else "semidefinite"
        message = f"{self.name} is not finite, symmetric and positive {kind}."
        self.cache.checks.require(valid.all(1), step, message)
        return root

    def factor(self, x: Tensor | None, inputs: Given, step: int) -> Tensor:
        """Return the root as a matrix."""
        if self.function or self.sensor:
            return as_matrix(self.root(x, inputs, step), 2)
        return self._fixed.values[-1]

    def reading(self, y: Tensor, inputs: Given, step: int, gaps: bool) -> Reading:
        """Return a sensor's ``y (B, 1, m)`` with the whitening of its noise."""
        if self.function or gaps:
            return read(y, self.root(None, inputs, step))
        return Reading(y, self._seen, *self._fixed.values[1:])


def flat_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a covariance's shape, with a variance for each pixel, say, as a vector."""
    return (torch.Size(shape).numel(),) if len(shape) > 1 and given == shape else tuple(given)


def zeros_of(root: Tensor) -> tuple[int, ...]:
    """Return the axes along which a root ``(1, 1, ...)`` adds no variance of their own."""
    return tuple(k for k, zero in enumerate(as_list(_scales(root) == 0)) if zero)


def _scales(root: Tensor) -> Tensor:
    return root[0, 0] if root.ndim == 3 else root[0, 0].diagonal()


def _forms(root: Tensor, sensor: bool) -> list[Tensor]:
    """Return a root and then, for a sensor, its whitening, or else the root as a matrix."""
    if sensor:
        return [root, *read(root.new_zeros(root.shape[:3]), root)[2:]]
    return [root, as_matrix(root, 2)] if root.ndim == 3 else [root]


def _constant_root(
    value: Tensor, shape: tuple[int, ...], sensor: bool, diagonal: bool, zeros: tuple[int, ...]
) -> tuple[Tensor, ...]:
    """Return ``_forms`` of a covariance, and whether it is valid and still has this form."""
    value = value.reshape(flat_shape(value.shape, shape))
    conditions = [value == value.diagonal().diag_embed()] if diagonal else []
    root, valid = root_of((value.diagonal() if diagonal else value)[None], math.prod(shape), sensor)
    none = _scales(root := root[None]) == 0
    conditions += [valid, none.sum() == len(zeros), *[none[k] for k in zeros]]
    return *_forms(root, sensor), torch.cat([each.flatten() for each in conditions])


def _varying_root(values: Tensor, shape: tuple[int, ...], sensor: bool) -> tuple[Tensor, Tensor]:
    values, size = values.reshape(-1, *flat_shape(values.shape[1:], shape)), math.prod(shape)
    return root_of(values, size, sensor, retry=values.dtype == torch.float32 and size > 2)


def _positive(value: Tensor) -> tuple[Tensor, Tensor]:
    return value.clone(), value > 0
