"""The law of the first state: a Gaussian, any distribution, or the caller's own particles."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ...inspection.family import Family, take_apart
from ...inspection.packing import Given
from ...numerics.collectives import in_python, take
from ...numerics.internals import base_of
from ...numerics.linalg import semidefinite_cholesky
from ...numerics.randomness import Random
from ...numerics.tensors import as_list, has_values
from ...spaces.base import Space
from ..constants import Constants, Setting
from ..function_cache import FunctionCache
from .base import Evaluate, Law, Prior, Shape
from .distributions import gaussian, unwrapped
from .parametric import ParametricLaw

_DRAWS = 2**14  # that show the moments of a start which has no formula for them


class StoredDistribution(nn.Module):
    """A module that holds a distribution's tensors. Calling it returns the distribution."""

    def __init__(self, law: Distribution) -> None:
        super().__init__()
        self.family, tensors = take_apart(law)
        self.held, self.names = nn.ModuleList(self.family.modules), list[str]()
        for (name, *_), tensor in zip(self.family.kinds, tensors, strict=True):
            name = f"{name}_{len(self.names)}" if hasattr(self, name) else name
            self.names.append(name)
            whole = tensor if base_of(tensor) is None else base_of(tensor)  # torch makes views
            same = (whole.shape, whole.stride()) == (tensor.shape, tensor.stride())
            if isinstance(whole, nn.Parameter) and same:
                self.register_parameter(name, whole)
            else:
                self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def forward(self) -> Distribution:
        return self.family.member([getattr(self, name) for name in self.names])


class Start(Law):
    """A law that is given no state. Its constants have the leading axes ``(B or 1, N or 1)``.

    Attributes:
        name: What error messages call it.
        state: An example of the state.
        sizes: How many sequences and particles it is for; None for any number.
        covariance: The model's ``initial_cov``, if that is what sets the spread.
        diffuse: The states whose variance is infinite. The prior leaves that out.
    """

    name = "initial"
    state: Tensor
    sizes: tuple[int | None, int | None] = None, None
    covariance: Setting | None = None
    diffuse: tuple[int, ...] = ()

    @property
    def is_gaussian(self) -> bool:
        """Whether its prior is a Gaussian in the state, or in a tangent."""
        return not (self.push or self.drawn)

    @property
    def has_distribution(self) -> bool:
        """Whether each sequence's start is one of torch's distributions."""
        return True

    @property
    def structure(self) -> Any:
        """What decides the first step's operations, apart from the shapes of the tensors."""
        return type(self), self.drawn, self.family and self.family.description

    def noisy(self, size: int) -> Iterable[int]:
        if not (self.is_gaussian and self.space.flat and has_values(self.state)):
            return range(size)
        root = self.as_gaussian(self.sizes[0] or 1)[1]
        return [k for k, some in enumerate(as_list(root.any(3).any(0)[0])) if some]

    def as_gaussian(self, batch: int) -> tuple[Tensor, Tensor]:
        """Return the mean ``(B or 1, 1, d)``, and a lower root of the covariance."""
        if self.is_gaussian:
            prior = self.prior(None, {}, 0, (batch, 1), None)
            return prior.mean, prior.factor
        if self.family and self.has_distribution and self.space.flat:
            law, _ = self.distribution(None, {}, 0, (batch, 1), None)  # type: ignore[arg-type]
            with suppress(NotImplementedError):
                if not unwrapped(law).event_shape:
                    mean, variance = (x.reshape(batch, 1, -1) for x in (law.mean, law.variance))
                    return mean, variance.sqrt().diag_embed()
        count, random = self.sizes[1] or _DRAWS, Random.private(self.state)
        in_python("a start whose moments come from draws")
        draws = self.prior(None, {}, 0, (batch, count), random).mean
        mean, covariance = self.space.moments(draws, torch.full_like(draws[..., 0], 1 / count))
        return mean[:, None], semidefinite_cholesky(covariance)[:, None]

    def require_sizes(self, shape: Shape) -> None:
        """Refuse numbers of sequences and of particles that the start is not for."""
        batch, count = self.sizes
        if batch not in (None, shape[0]):
            raise ValueError(
                f"{self.name} is for {batch} sequences, but there are {shape[0]}. "
                "Give one start for all, or one for each."
            )
        if count not in (None, shape[1]):
            raise ValueError(
                f"{self.name} has {count} particles, but num_particles is {shape[1]}. "
                f"Pass shape ({shape[1]}, d), or (batch, {shape[1]}, d)."
            )

    def require_proper(self) -> None:
        """Refuse a diffuse start, from which nothing can be drawn."""
        if self.diffuse:
            raise ValueError(
                "initial_cov has a variance of inf, from which nothing can be drawn. Only a "
                "GaussianFilter of one component serves that, on a linear model with Gaussian "
                "noise. Otherwise give a large variance."
            )

    def _describe(self, cache: FunctionCache, state: Tensor, space: Space, batch: int) -> None:
        self.cache, self.state, self.space, self.shape = cache, state.detach(), space, state.shape
        self.sizes = None if batch == 1 else batch, None


class GaussianStart(Start):
    """A first state about a ``mean``, with a lower ``factor`` of its tangent's covariance.

    Args:
        diagonal: Whether the user gave variances, and not a matrix.
        alive: False for particles that have no start of their own.
    """

    name = "initial_mean"

    def __init__(
        self,
        cache: FunctionCache,
        space: Space,
        mean: Constants,
        factor: Constants,
        diagonal: bool = False,
        alive: Tensor | None = None,
    ) -> None:
        self._describe(cache, mean.values[0][0, 0], space, len(mean.values[0]))
        self.constants, self.diagonal, self.alive = [mean, factor], diagonal, alive

    @property
    def structure(self) -> Any:
        return super().structure, self.diagonal

    def prior(self, x: Any, inputs: Given, step: int, shape: Shape, random: Random | None) -> Prior:
        self.require_sizes(shape)
        mean, factor = self.tensors
        return Prior.about(self.space, mean, factor, self.alive)

    def distribution(
        self, x: Any, inputs: Given, step: int, shape: Shape, evaluate: Evaluate
    ) -> tuple[Distribution, Tensor | None]:
        prior = self.prior(x, inputs, step, shape, None)
        points, root = prior.mean.expand(*shape, -1), prior.factor
        zeros = root.new_zeros(root.shape[-1]).expand(*shape, -1)
        root = root.diagonal(0, 2, 3) if self.diagonal else root
        return (gaussian(zeros, root), points) if prior.manifold else (gaussian(points, root), None)


class ParticleStart(Start):
    """A first state that is one of the given ``particles (B or 1, N, d)``."""

    drawn, has_distribution = True, False

    def __init__(self, cache: FunctionCache, space: Space, particles: Constants) -> None:
        points, self.constants = particles.values[0], [particles]
        self._describe(cache, points[0, 0], space, len(points))
        self.sizes = self.sizes[0], points.shape[1]

    def prior(self, x: Any, inputs: Given, step: int, shape: Shape, random: Random | None) -> Prior:
        self.require_sizes(shape)
        return Prior.at(self.tensors[0])

    def draw(
        self, x: Any, inputs: Given, step: int, shape: Shape, random: Random
    ) -> tuple[Tensor, None]:
        """Draw any number of states from among the particles."""
        points = self.tensors[0]
        self.require_sizes((shape[0], points.shape[1]))
        chosen = random.categorical(points.new_zeros(*shape, points.shape[1]))
        return self.space.canonical(take(points.expand(shape[0], -1, -1), chosen)), None


class ParametricStart(Start, ParametricLaw):
    """A first state from the members of a family that have the parameters ``rows``.

    A member is the law of one sequence's state; or, if its shape has two axes, of them all at once.
    """

    def __init__(
        self, cache: FunctionCache, space: Space, family: Family, rows: Constants, state: Tensor
    ) -> None:
        ParametricLaw.__init__(self, cache, family, space, len(state))
        self.constants, self.joint = [rows], len(family.shape) == 2
        self._describe(cache, state, space, family.shape[0] if self.joint else len(rows.values[0]))

    @property
    def has_distribution(self) -> bool:
        return not self.joint

    def parameters(self, x: Any, inputs: Given, step: int) -> tuple[Tensor, None]:
        return self.constants[0].values[0], None

    def prior(self, x: Any, inputs: Given, step: int, shape: Shape, random: Random | None) -> Prior:
        self.require_sizes(shape)
        return super().prior(x, inputs, step, shape, random)

    def _drawn(self, rows: Tensor, inputs: Given, random: Random) -> tuple[Tensor, Tensor | None]:
        if not self.joint:
            return super()._drawn(rows, inputs, random)
        values, score = super()._drawn(rows[0], inputs, random)
        score = None if score is None else score.reshape(1, len(values), -1)
        return values.transpose(0, 1), None if score is None else torch.cat([score] * len(rows))

    def distribution(
        self, x: Any, inputs: Given, step: int, shape: Shape, evaluate: Evaluate
    ) -> tuple[Distribution, None]:
        self.require_sizes(shape)
        return self.family.from_rows(self.parameters(x, inputs, step)[0].expand(*shape, -1)), None
