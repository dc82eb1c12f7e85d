"""The law of a distribution, torch's or a user's, whose parameters follow from the state."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    MixtureSameFamily,
    Normal,
    TransformedDistribution,
    VonMises,
)

from ...inspection.degrees import degrees_of
from ...inspection.each_member import broadcasts, has_density
from ...inspection.family import Family
from ...inspection.packing import Given, Key
from ...inspection.user_function import UserFunction
from ...inspection.vmap_adapter import Batchable
from ...numerics.randomness import Random
from ...numerics.tensors import assumed, choose, finite, surely
from ...spaces.base import Space
from ..covariances import as_matrix
from ..function_cache import FunctionCache
from .additive import AdditiveDensity
from .base import Density, Evaluate, Law, Moments, Prior, Push, Shape
from .concatenated import Concatenated
from .distributions import (
    draw,
    from_noise,
    gaussian_parts,
    is_gaussian,
    log_density,
    noise_shape,
    score_of,
    unwrapped,
)
from .seeded_sampler import NOISE_SIZE, seeded_sampler


def _valid_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return a distribution's parameters, and whether they are valid. Logits may be infinite."""
    return values, ~values.isnan().any(1)


def _whole(values: Tensor) -> tuple[Tensor]:
    return (values,)


def _variance(law: Distribution, bearings: bool) -> Tensor:
    """Return a law's variance; for von Mises's, that of the wrapped normal which is like it."""
    return -2 * (-law.variance).log1p() if bearings else law.variance


def gaussian_prior(law: Distribution, leading: tuple[int, ...]) -> Prior:
    """Return a batch of Gaussians as priors with these two leading axes."""
    mean, root = gaussian_parts(law)
    mean, diagonal = mean.reshape(*leading, -1), root.ndim == mean.ndim
    size = mean.shape[2]
    return Prior(mean, as_matrix(root.reshape(*leading, size, *[size] * (not diagonal)), 2))


def gaussian_moments(cache: FunctionCache, f: UserFunction) -> tuple[UserFunction, UserFunction]:
    """Return the mean and the covariance of the Gaussian that a function returns."""

    def mean(x: Tensor, given: Given) -> Tensor:
        return gaussian_parts(f.outcome(x, given))[0]

    def covariance(x: Tensor, given: Given) -> Tensor:
        centre, root = gaussian_parts(f.outcome(x, given))
        if root.ndim > centre.ndim:
            return root @ root.mT
        return (root.sqrt().square() * root).flatten()  # NaN if it is negative

    first, second = (
        cache.derived(f.name, call.__name__, call, (f,), f.state, validated=False)
        for call in (mean, covariance)
    )
    return first, second


class ParametricLaw(Law):
    """value ~ f(x), where f returns a ``Distribution``.

    Attributes:
        size: How many numbers a value has.
        inner: A distribution of the family, without ``Independent`` around it.
        gaussian: Whether it is a Gaussian in a flat space, whose priors need no ``push``.
        sampler: A draw of counts as a function of noise, where there can be one.
    """

    family: Family
    gaussian, sampler = False, None

    def __init__(self, cache: FunctionCache, family: Family, space: Space, size: int) -> None:
        self.cache, self.family, self.space, self.size = cache, family, space, size
        self.shape, self.inner, self.drawn = family.shape or (1,), unwrapped(family.skeleton), True

    @classmethod
    def of(cls, cache: FunctionCache, f: UserFunction, space: Space, size: int) -> "ParametricLaw":
        """Return the law that a function gives. It has no map from noise until ``steered``."""
        assert f.family is not None
        law = cls(cache, f.family, space, size)
        law.f = f
        return law

    def steered(self, name: str, row: Tensor, parts: tuple[Any, ...]) -> None:
        """Give the law a map from noise if it has one, given example parameters ``row``."""
        family, shape = self.family, noise_shape(self.family.skeleton)
        self.gaussian = is_gaussian(family.skeleton) and self.space.flat

        def call(noise: Tensor, given: Given) -> Tensor:
            return from_noise(family.from_rows(given[Key.LAW]), noise.view(shape or ())).reshape(-1)

        if shape is not None and not self.gaussian:
            self.push = Push(
                call, parts, row.new_zeros(math.prod(shape)), {Key.LAW: row[None, None]}
            )
            whose = "initial" if name == "initial" else f"{name}'s Distribution"
            self.push.require_points(f"A draw from {whose}", self.space, name)
        self.drawn = shape is None
        self.discrete = self.drawn and not family.skeleton.has_rsample
        if self.discrete and hasattr(self, "f"):
            self.sampler = seeded_sampler(self.cache, self.f)

    @property
    def tensors(self) -> list[Tensor]:
        return super().tensors + [p for module in self.family.modules for p in module.parameters()]

    @property
    def bearings(self) -> bool:
        """Whether the values are angles, by von Mises's law or a mixture of those."""
        return isinstance(getattr(self.inner, "component_distribution", self.inner), VonMises)

    def parameters(self, x: Any, inputs: Given, step: int) -> tuple[Tensor, Tensor | None]:
        """Return the distributions' parameters ``(B, N, n)``, and which are valid; None if all are.

        The others are replaced by valid ones, since torch's samplers would raise errors.
        """
        rows, alive = self.cache.apply(self.f, _valid_rows, x, inputs)
        if assumed(alive):
            return rows, None
        fault = f"{self.f.name} gave NaN, or parameters that its distribution does not allow."
        self.cache.checks.require(alive.any(1), step, fault)
        if surely(~alive):
            self.cache.checks.settle()
        spare = rows.detach().flatten(0, 1).index_select(0, alive.flatten().byte().argmax()[None])
        return choose(alive, rows, spare), alive

    def prior(self, x: Any, inputs: Given, step: int, shape: Shape, random: Random | None) -> Prior:
        rows, alive = self.parameters(x, inputs, step)
        if self.gaussian:
            return replace(gaussian_prior(self.family.from_rows(rows), rows.shape[:2]), alive=alive)
        if random is None:
            assert self.push is not None
            return Prior.of_noise(len(self.push.noise), rows, alive)
        values, score = self._drawn(rows.expand(*shape, -1), inputs, random)
        if (values := values.reshape(*shape, -1)).shape[2] != self.size:
            raise ValueError(
                f"{type(self.family.skeleton).__name__}.sample returns {values.shape[2]} "
                f"number(s), but the state has {self.size}. Write it for one state."
            )
        if not broadcasts(self.family.skeleton):  # a user's sampler may fail for some particles
            works = finite(values.sum(2))
            values = choose(works, values, x if x is not None and x.shape == values.shape else 0)
            alive = works if alive is None else alive & works
        return Prior.at(values, alive, None if score is None else score.reshape(*shape, -1).sum(2))

    def _drawn(self, rows: Tensor, inputs: Given, random: Random) -> tuple[Tensor, Tensor | None]:
        law = self.family.from_rows(rows)
        if self.push and broadcasts(self.family.skeleton):
            return from_noise(law, random.normal(*noise_shape(law) or ())), None
        if not self.sampler:
            return draw(law, random)
        given = inputs | {Key.NOISE: random.normal(*rows.shape[:2], NOISE_SIZE)}
        (values,) = self.cache.apply(self.sampler, _whole, rows, given)
        return values, score_of(law, values)

    def density(self, x: Tensor, inputs: Given, step: int) -> Density:
        if self.gaussian:
            return AdditiveDensity.of(self.prior(x, inputs, step, (0, 0), None), self.space)
        rows, alive = self.parameters(x, inputs, step)
        return _ParametricDensity(self.family, rows, self.space, alive=alive)

    def moments(self, x: Tensor, inputs: Given, step: int) -> Moments | None:
        mixed = self.bearings and isinstance(self.inner, MixtureSameFamily)
        if self.inner.event_shape.numel() > 1 or mixed:  # torch would average angles as numbers
            return None
        rows, alive = self.cache.apply(self.f, _valid_rows, x, inputs)
        try:
            with Batchable():
                law = self.family.from_rows(rows)
                parts = law.mean, _variance(law, self.bearings)
        except NotImplementedError:
            return None
        mean, variance = (part.reshape(*rows.shape[:2], -1) for part in parts)
        alive = alive[..., None] & finite(mean + variance)
        return Moments(torch.where(alive, mean, 0), torch.where(alive, variance, 1).sqrt(), alive)

    def distribution(
        self, x: Any, inputs: Given, step: int, shape: Shape, evaluate: Evaluate
    ) -> tuple[Distribution, None]:
        return evaluate(self.f.outcome, [x], inputs), None

    def gaussian_functions(self) -> tuple[UserFunction, UserFunction | None] | None:
        return gaussian_moments(self.cache, self.f) if self.gaussian else None

    def noisy(self, size: int) -> Iterable[int]:
        if type(self.inner) is Normal and self.gaussian:
            variances = degrees_of(gaussian_moments(self.cache, self.f)[1], ())
            return [k for k, degree in enumerate(variances) if degree]
        return range(size)

    def moments_function(self, others: str) -> UserFunction:
        f, bearings = self.f, isinstance(self.inner, VonMises)

        def call(x: Tensor, given: Given) -> Tensor:
            law = f.outcome(x, given)
            return torch.cat([law.mean.reshape(-1), _variance(law, bearings).reshape(-1)])

        refusal = (
            f"{f.name} returns a {type(self.inner).__name__}, which does not give a mean and a "
            f"variance for each of its entries on its own, as this filter needs. Use {others}."
        )
        if self.inner.event_shape.numel() > 1:
            raise ValueError(refusal)
        try:
            return self.cache.derived(f.name, "moments", call, (f,), f.state)
        except ValueError as error:
            raise ValueError(refusal) from error


@dataclass(frozen=True)
class _ParametricDensity(Density):
    """The densities of the members of a family that have the parameters ``rows (B, N, n)``."""

    family: Family
    rows: Tensor
    space: Space

    @property
    def singular(self) -> bool:
        """Whether the law has no density, or none that is right on the values' space."""
        law = unwrapped(self.family.skeleton)
        if isinstance(law, Concatenated) and len(law.random_parts) < len(law.parts):
            return True
        transforms = law.transforms if isinstance(law, TransformedDistribution) else []
        if not all(transform.bijective for transform in transforms):
            return type(law).log_prob is TransformedDistribution.log_prob
        return not has_density(law) or bool(self.space.curved and not isinstance(law, VonMises))

    def log_density(self, values: Tensor, chosen: Callable[[Tensor], Tensor]) -> Tensor:
        leading = *values.shape[:2], (rows := chosen(self.rows)).shape[2]
        values = values[:, :, None].expand(*leading, -1).reshape(*leading, *self.family.shape)
        rows = rows.expand(*leading, -1)
        with Batchable():
            return log_density(self.family.from_rows(rows), values).reshape(*leading, -1).sum(3)
