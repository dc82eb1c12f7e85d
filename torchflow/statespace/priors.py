"""The law of a state before its observation, in the form that a proposal works with.

A prior is Gaussian in the state, or in noise that is then pushed through a function. Where it is
neither, the state is drawn, and the prior is that point.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..inspection.family import Family
from ..inspection.packing import Given, Key
from ..numerics.tensors import identity
from ..spaces.base import Space
from .covariances import as_matrix
from .distributions import from_noise, gaussian_parts, noise_shape
from .model_spaces import require_points


@dataclass(frozen=True)
class Prior:
    """Each particle's prior. Two leading axes are ``(B, N)``, or 1 where shared.

    Attributes:
        mean: Of the state or, if the law has a ``push``, of the noise.
        factor: The lower factor of its covariance or scale matrix.
        alive: False where the model failed; None if it never did.
        given: What the law's ``push`` needs, if the prior is of the noise.
        drawn: Whether the mean is already a draw of the state.
        score: Zeros with the gradient of the log probability of such draws.
        parts: If the parents have marginals, the noise's own factor, and what theirs add to it.
        manifold: If the mean is a point of one, the space in whose tangent there the factor is.
    """

    mean: Tensor
    factor: Tensor
    alive: Tensor | None = None
    dof: Tensor | None = None
    given: Given = field(default_factory=dict)
    drawn: bool = False
    score: Tensor | None = None
    parts: tuple[Tensor, ...] = ()
    manifold: Space | None = None

    @classmethod
    def about(cls, space: Space, mean: Tensor, factor: Tensor, *rest: Any) -> "Prior":
        """Return the prior of noise that moves a point of a space."""
        return replace(cls(mean, factor, *rest), manifold=None if space.flat else space)

    def moved_by(self, offsets: Tensor) -> Tensor:
        """Return the mean with noise in the factor's terms added, or retracted along."""
        return self.manifold.retract(self.mean, offsets) if self.manifold else self.mean + offsets

    @classmethod
    def at(
        cls, states: Tensor, alive: Tensor | None = None, score: Tensor | None = None
    ) -> "Prior":
        """Return the prior of states that have been drawn."""
        size = states.shape[-1]
        return cls(states, states.new_zeros(1, 1, size, size), alive, drawn=True, score=score)

    @classmethod
    def of_noise(cls, size: int, law: Tensor, alive: Tensor | None = None) -> "Prior":
        """Return the standard normal prior of noise that is to be pushed."""
        zero, unit = law.new_zeros(1, 1, size), identity(size, law)[None, None]
        return cls(zero, unit, alive, given={Key.LAW: law})


@dataclass(frozen=True)
class Push:
    """A function that turns noise into a state; what it is made of, and examples to call it on."""

    call: Callable[[Tensor, Given], Tensor]
    parts: tuple[Any, ...]
    noise: Tensor
    given: Given

    @classmethod
    def through(cls, family: Family, row: Tensor, parts: tuple[Any, ...]) -> "Push | None":
        """Return the push for a family, with ``row`` as an example, if it has one."""
        if (shape := noise_shape(family.skeleton)) is None:
            return None

        def call(noise: Tensor, given: Given) -> Tensor:
            return from_noise(family.from_rows(given[Key.LAW]), noise.view(shape)).reshape(-1)

        return cls(call, parts, row.new_zeros(math.prod(shape)), {Key.LAW: row[None, None]})

    def require_points(self, name: str, space: Space, what: str) -> None:
        """Refuse a law whose draws leave a manifold, as Gaussian quaternions do."""
        if not space.flat:
            far = torch.full_like(self.noise, 3.0)
            point = self.call(far, {key: value[0, 0] for key, value in self.given.items()})
            advice = f"A Distribution is of a point's own numbers. Give a point, and {what}_cov."
            require_points(name, point, space, advice)


def gaussian_prior(law: Distribution, leading: tuple[int, ...]) -> Prior:
    """Return a batch of Gaussians as priors with these two leading axes."""
    mean, root = gaussian_parts(law)
    mean, diagonal = mean.reshape(*leading, -1), root.ndim == mean.ndim
    size = mean.shape[2]
    return Prior(mean, as_matrix(root.reshape(*leading, size, *[size] * (not diagonal)), 2))
