"""The covariance of additive noise, constant or varying, as a root for each step."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..numerics.linalg import times
from ..numerics.randomness import Random
from ..numerics.tensors import has_values
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from .conversion import to_tensor
from .covariances import LearnableCovariance, check_shape, factorise, root_of, without_zeros
from .distributions import gaussian_parts
from .function_cache import FunctionCache
from .model_spaces import require_tangent
from .student_t import student_scale

STATE_NAMES = frozenset(("x", "x_t", "xt", "state", "states", "latent", "particle"))
INPUT_NAMES = frozenset(("u", "u_t", "ut", "input", "inputs", "control", "controls", "dt"))


def is_function(covariance: Any) -> bool:
    """Return whether a covariance is a function with arguments."""
    return callable(covariance) and not isinstance(covariance, LearnableCovariance)


class Noise:
    """Gaussian or Student-t noise.

    Args:
        cache: The model's function cache.
        name: What error messages call the covariance.
        covariance: The covariance's value, or its examined function.
        shape: The shape of what the noise is added to.
        definite: Whether the covariance must be positive definite.
        dof: Degrees of freedom; None for a Gaussian.
        space: The space of what it is added to. On a manifold the noise is in the tangent.

    Attributes:
        fixed: The root ``(1, 1, ...)``, if it never changes; ``value`` is then the covariance.
        exact: Whether it must be definite, and has a variance of zero for which a stand-in serves.
    """

    def __init__(
        self,
        cache: FunctionCache,
        name: str,
        covariance: Any,
        shape: tuple[int, ...],
        definite: bool,
        dof: Any = None,
        space: Space = EUCLIDEAN,
    ) -> None:
        shape = shape if space.flat else (space.dimension,)
        self.cache, self.name, self.definite = cache, name, definite
        self.size, self.shape = torch.Size(shape).numel(), shape
        self.dof = None if dof is None else to_tensor("dof", dof, cache.like)
        self.fixed: Tensor | None = None
        self.value: Any = None
        self.exact = False
        if isinstance(covariance, UserFunction):
            require_tangent(name, covariance.shape, space)
            check_shape(name, flat_shape(covariance.shape, shape), self.size)
            self.function = covariance
            if covariance.takes_inputs or not covariance.constant:
                return
            covariance = covariance(covariance.state, {})
        value = to_tensor(name, covariance() if callable(covariance) else covariance, cache.like)
        require_tangent(name, value.shape, space)
        if len(shape) > 1:
            value = value.reshape(flat_shape(value.shape, shape))
        plain = value.shape == (self.size,) * 2 and has_values(value) and not value.requires_grad
        if plain and torch.equal(value, value.diagonal().diag()):
            value = value.diagonal()
        self.value = value
        if definite and has_values(value):
            value, self.exact = without_zeros(value)
        self.fixed = factorise(name, value, self.size, definite)[None, None]

    @property
    def tensors(self) -> list[Tensor]:
        """What a step reads, apart from functions."""
        return [tensor for tensor in (self.fixed, self.dof) if tensor is not None]

    def root(self, x: Tensor | None, inputs: Given, step: int) -> Tensor:
        """Return standard deviations or lower factors, with the leading axes ``(B, N)``."""
        if self.fixed is not None:
            return self.fixed
        x = self.function.state[None, None] if x is None or self.function.constant else x
        options = self.shape, self.size, self.definite
        root, valid = self.cache.apply(self.function, _root_of, x, inputs, *options)
        kind = "definite" if self.definite else "semidefinite"
        message = f"{self.name} is not finite, symmetric and positive {kind}."
        self.cache.checks.require(valid.all(1), step, message)
        return root


def draw_noise(root: Tensor, dof: Tensor | None, shape: Any, random: Random) -> Tensor:
    """Return draws ``(B, N, size)``, given standard deviations or factors."""
    draws = random.normal(*shape, root.shape[-1])
    draws = root * draws if root.ndim == 3 else times(root, draws)
    if dof is None:
        return draws
    return draws * student_scale(dof, shape[0] * shape[1], random).view(*shape, 1)


def gaussian_moments(cache: FunctionCache, h: UserFunction) -> tuple[UserFunction, UserFunction]:
    """Return the mean and the covariance of the Gaussian that a function returns."""

    def mean(x: Tensor, given: Given) -> Tensor:
        return gaussian_parts(h.outcome(x, given))[0]

    def covariance(x: Tensor, given: Given) -> Tensor:
        centre, root = gaussian_parts(h.outcome(x, given))
        if root.ndim > centre.ndim:
            return root @ root.mT
        return (root.sqrt().square() * root).flatten()  # NaN if it is negative

    first, second = (
        cache.derived(h.name, call.__name__, call, (h,), h.state, validated=False)
        for call in (mean, covariance)
    )
    return first, second


def flat_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a covariance's shape, with a variance for each pixel, say, as a vector."""
    return (torch.Size(shape).numel(),) if len(shape) > 1 and given == shape else tuple(given)


def _root_of(values: Tensor, shape: tuple[int, ...], size: int, definite: bool) -> Any:
    values = values.reshape(-1, *flat_shape(values.shape[1:], shape))
    return root_of(values, size, definite, retry=values.dtype == torch.float32 and size > 2)
