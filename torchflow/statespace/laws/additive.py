"""The law of a function's value plus Gaussian or Student-t noise."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...inspection.degrees import degrees_of
from ...inspection.packing import Given
from ...inspection.user_function import UserFunction
from ...numerics.linalg import log_diagonal
from ...numerics.randomness import Random
from ...numerics.tensors import as_list, has_values, identity
from ...spaces.base import Space
from ...spaces.flat import EUCLIDEAN
from ...spaces.tangents import components_of, whole_points
from ..constants import Constants
from ..covariances import as_matrix
from ..function_cache import FunctionCache, finite_entries
from .base import FAILED, Density, Evaluate, Law, Moments, Prior, Shape, draw_noise, next_points
from .distributions import gaussian
from .noise import Noise


class AdditiveLaw(Law):
    """value = f(x) + noise. On a manifold the noise is a tangent, along which f(x) is moved."""

    noise: Noise

    def __init__(self, cache: FunctionCache, f: UserFunction, noise: Noise, space: Space) -> None:
        self.cache, self.f, self.noise, self.space = cache, f, noise, space
        self.shape = f.shape or (1,)
        self.constants = [*noise.constants, *[Constants([f.example])] * (not space.flat)]

    def prior(self, x: Any, inputs: Given, step: int, *_: Any) -> Prior:  # type: ignore[override]
        mean, alive = next_points(self.cache, self.f, self.space, x, inputs)
        return Prior.about(self.space, mean, self.noise.factor(x, inputs, step), alive, self.dof)

    def draw(
        self, x: Any, inputs: Given, step: int, shape: Shape, random: Random
    ) -> tuple[Tensor, None]:
        mean, root, defined = self.moments(x, inputs, step)
        self.cache.checks.require(defined.all((1, 2)), step, FAILED)
        noise = draw_noise(root, self.dof, shape, random)
        return self.space.canonical(self.space.retract(mean, noise)), None

    def density(self, x: Tensor, inputs: Given, step: int) -> "AdditiveDensity":
        return AdditiveDensity.of(self.prior(x, inputs, step), self.space)

    def moments(self, x: Tensor, inputs: Given, step: int) -> Moments:
        mean, defined = self.cache.apply(self.f, finite_entries, x, inputs)
        if not self.space.flat:
            defined = whole_points(self.space, defined)
            mean = self.space.canonical(torch.where(defined, mean, self.f.example.flatten()))
        return Moments(mean, self.noise.root(x, inputs, step), defined)

    def distribution(
        self, x: Any, inputs: Given, step: int, shape: Shape, evaluate: Evaluate
    ) -> tuple[Distribution, Tensor | None]:
        mean = evaluate(self.f.outcome, [x], inputs).reshape(*shape, -1)
        root = self.noise.root(x, inputs, step)
        if self.space.flat:
            return gaussian(mean, root), None
        zeros = root.new_zeros(()).expand(*shape, self.noise.size)
        return gaussian(zeros, root), self.space.canonical(mean)

    def gaussian_functions(self) -> tuple[UserFunction, UserFunction | None] | None:
        return (self.f, self.noise.function) if self.dof is None else None

    def noisy(self, size: int) -> Iterable[int]:
        size, function = self.noise.size, self.noise.function
        if function is None:
            some = as_list(self.noise.factor(None, {}, 0)[0, 0].any(1))
        else:
            entries = degrees_of(function, ())
            some = entries[:: size + 1] if len(entries) > size else entries * size
        return components_of(self.space, [axis for axis in range(size) if some[axis]])


@dataclass(frozen=True)
class AdditiveDensity(Density):
    """Gaussian or Student-t densities, with a ``mean`` and a lower ``factor`` as in ``Prior``."""

    mean: Tensor
    factor: Tensor
    dof: Tensor | None = None
    space: Space = EUCLIDEAN

    @classmethod
    def of(cls, prior: Prior, space: Space) -> "AdditiveDensity":
        """Return the density of priors that are of the value itself."""
        return cls(prior.mean, as_matrix(prior.factor, 2), prior.dof, space, alive=prior.alive)

    @property
    def singular(self) -> bool:
        return has_values(self.factor) and bool((self.factor.diagonal(0, -2, -1) == 0).any())

    @property
    def noiseless(self) -> bool:
        return not self.factor.any()

    def log_density(self, values: Tensor, chosen: Callable[[Tensor], Tensor]) -> Tensor:
        size = self.factor.shape[-1]
        inverse = torch.linalg.solve_triangular(self.factor, identity(size, values), upper=False)
        offsets = self.space.difference(values[:, :, None], chosen(self.mean))
        distance = torch.einsum("...ij,...j->...i", chosen(inverse), offsets).square().sum(-1)
        stretch = 0 if self.space.flat else self.space.log_volume(chosen(self.mean), offsets)
        constant = chosen(-log_diagonal(self.factor)) - stretch
        if self.dof is None:
            return constant - distance / 2
        return constant - (self.dof + size) / 2 * (distance / self.dof).log1p()
