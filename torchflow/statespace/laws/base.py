"""The one interface of the start, the dynamics and the observation.

A law is that of a value given a state. It has a draw, a density, moments, and a map from normal
noise. ``entry.py`` turns each way of writing a model into three of them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...inspection.family import Family
from ...inspection.packing import Given, Key
from ...inspection.user_function import UserFunction
from ...numerics.linalg import times
from ...numerics.randomness import Random
from ...numerics.tensors import choose, identity, surely
from ...spaces.base import Space
from ...spaces.flat import EUCLIDEAN
from ..constants import Constants
from ..function_cache import FunctionCache, finite_rows
from ..model_spaces import require_points
from .student_t import student_scale

FAILED = "the model returned NaN or infinity."

Shape = tuple[int, int]  # (B, N): sequences, and particles in each
Evaluate = Callable[[Callable[..., Any], Sequence[Tensor], Given], Any]


@dataclass(frozen=True)
class Prior:
    """Each particle's law, in the form that a proposal steers. Axes are ``(B or 1, N or 1, ...)``.

    It is Gaussian in the value, or in noise that is then pushed through a function. Where it is
    neither, the value has been drawn, and the prior is that point.

    Attributes:
        mean: Of the value or, if the law has a ``push``, of the noise.
        factor: The lower factor of its covariance or scale matrix.
        alive: False where the model failed; None if it never did.
        dof: Degrees of freedom, if the noise is Student-t.
        given: What the law's ``push`` needs, if the prior is of the noise.
        drawn: Whether the mean is already a draw of the value.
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

    def moved_by(self, offsets: Tensor) -> Tensor:
        """Return the mean with noise in the factor's terms added, or retracted along."""
        return self.manifold.retract(self.mean, offsets) if self.manifold else self.mean + offsets


@dataclass(frozen=True)
class Push:
    """A function that turns noise into a state; what it is made of, and examples to call it on."""

    call: Callable[[Tensor, Given], Tensor]
    parts: tuple[Any, ...]
    noise: Tensor
    given: Given

    def require_points(self, name: str, space: Space, what: str) -> None:
        """Refuse a law whose draws leave a manifold, as Gaussian quaternions do."""
        if not space.flat:
            far = torch.full_like(self.noise, 3.0)
            point = self.call(far, {key: value[0, 0] for key, value in self.given.items()})
            advice = f"A Distribution is of a point's own numbers. Give a point, and {what}_cov."
            require_points(name, point, space, advice)


class Moments(NamedTuple):
    """A law's first two moments at each of ``(B, N)`` states.

    Attributes:
        root: Standard deviations, or a factor of the covariance. For Student-t noise it is that of
            the scale matrix.
        defined: For each entry, whether the model gives it any.
    """

    mean: Tensor
    root: Tensor
    defined: Tensor

    def noise(self, weights: Tensor) -> Tensor:
        """Return the mean variances or covariance ``(B, ...)``, by weights ``(B, N)``."""
        squares = self.root.square() if self.root.ndim == 3 else self.root @ self.root.mT
        if squares.shape[1] == 1:
            return squares[:, 0].expand(len(weights), *squares.shape[2:])
        return (weights.view(*weights.shape, *[1] * (squares.ndim - 2)) * squares).sum(1)


class Law:
    """The law of a value, given a state ``x (B, N, d)`` and a step's inputs. A start gets no x.

    This base class can do none of it, and serves an observation that can only be scored.

    Attributes:
        f: The user's function of the state.
        space: The space that values are in, and ``shape`` that of one value.
        push: The map from standard normal noise to a value, unless the law is Gaussian or has none.
        drawn: Whether it has no such map, so that its priors are always draws.
        discrete: Whether its draws cannot be differentiated.
        noise: The noise that is added to ``f``, if the law is of that form.
        family: That of the distributions which define it, if any do.
        constants: What it reads at each step, apart from its functions.
    """

    cache: FunctionCache
    f: UserFunction
    space: Space = EUCLIDEAN
    shape: tuple[int, ...] = (0,)
    push: Push | None = None
    drawn = discrete = False
    noise: Any = None
    family: Family | None = None
    constants: Sequence[Constants] = ()

    @property
    def dof(self) -> Tensor | None:
        """The degrees of freedom of added Student-t noise."""
        return self.noise and self.noise.dof

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that a step reads, apart from those of examined functions."""
        return [tensor for each in self.constants for tensor in each.values]

    def prior(self, x: Any, inputs: Given, step: int, shape: Shape, random: Random | None) -> Prior:
        """Return the law as a map from noise. Given ``random``, a ``push`` is applied to a draw."""
        raise NotImplementedError

    def draw(
        self, x: Any, inputs: Given, step: int, shape: Shape, random: Random
    ) -> tuple[Tensor, Tensor | None]:
        """Return values ``(B, N, size)``, and the ``score`` of any that have no derivative."""
        prior = self.prior(x, inputs, step, shape, random)
        if prior.alive is not None:
            self.cache.checks.require(prior.alive.all(1), step, FAILED)
        if prior.drawn:
            return self.space.canonical(prior.mean.expand(*shape, -1)), prior.score
        noise = draw_noise(prior.factor, prior.dof, shape, random)
        return self.space.canonical(prior.moved_by(noise)), None

    def density(self, x: Tensor, inputs: Given, step: int) -> "Density":
        """Return the density of a value given each state, to be tried at any number of values."""
        return Density()

    def moments(self, x: Tensor, inputs: Given, step: int) -> Moments | None:
        """Return the mean and the spread of the value at each state; None if there are none."""
        return None

    def distribution(
        self, x: Any, inputs: Given, step: int, shape: Shape, evaluate: Evaluate
    ) -> tuple[Distribution, Tensor | None]:
        """Return the laws as one of torch's, of the value, its noise or its tangent.

        For a tangent, also return the points that it is at. ``evaluate`` applies a function of one
        particle to all.
        """
        raise NotImplementedError

    def outcome(self, draws: Tensor, x: Any, inputs: Given, evaluate: Evaluate) -> Tensor:
        """Return the values, or their tangents, that draws from ``distribution`` stand for."""
        return draws

    def gaussian_functions(self) -> tuple[UserFunction, UserFunction | None] | None:
        """Return the mean and, unless it is fixed, the covariance; None if it is not Gaussian."""
        return None

    @property
    def singular(self) -> bool:
        """Whether there may be a direction that its noise does not reach."""
        return not self.noise or self.noise.singular

    def gaussian_form(self) -> "Law":
        """Return the same law with ``gaussian_functions``, if it can be so written; else itself."""
        return self

    def moments_function(self, others: str) -> UserFunction:
        """Return the function of a state that gives the means, and then the (co)variances.

        If there is none, the error names the ``others``: the filters that can serve the model.
        """
        raise ValueError(
            "observation_log_prob gives no mean and variance of y, which this filter needs. "
            f"Use {others}, or pass an observation= that returns a Distribution."
        )

    def joint_function(self) -> UserFunction:
        """Return the value as a function of the state followed by the noise of ``push``."""
        push, size = self.push, len(self.f.state)
        assert push is not None

        def call(both: Tensor, given: Given) -> Tensor:
            law = self.f(both[:size], given) if self.family else both[:size]
            return push.call(both[size:], given | {Key.LAW: law})

        example = torch.cat([self.f.state, push.noise])
        return self.cache.derived(self.f.name, "joint", call, (self.f,), example)

    def noisy(self, size: int) -> Iterable[int]:
        """Return the components of the value that may get noise."""
        return range(size)


@dataclass(frozen=True, kw_only=True)
class Density:
    """The density of a value given each of ``(B, N)`` states. This base class stands for none.

    Attributes:
        alive: False for the states at which the model failed.
        log_chance: The log probability of switching to the mode that this law belongs to.
    """

    alive: Tensor | None = None
    log_chance: Tensor | None = None

    @property
    def singular(self) -> bool:
        """Whether some state's law has no density."""
        return True

    @property
    def noiseless(self) -> bool:
        """Whether each value follows from its state with no noise at all."""
        return False

    def log_density(self, values: Tensor, chosen: Callable[[Tensor], Tensor]) -> Tensor:
        """Return log p(values | states), ``(B, M, K)``, up to terms that are the same for all.

        Args:
            values: Shape ``(B, M, size)``.
            chosen: Takes a tensor ``(B, N, ...)`` to that of each value's K states.
        """
        raise NotImplementedError


def draw_noise(root: Tensor, dof: Tensor | None, shape: Shape, random: Random) -> Tensor:
    """Return Gaussian or Student-t draws ``(B, N, size)``, given standard deviations or factors."""
    draws = random.normal(*shape, root.shape[-1])
    draws = root * draws if root.ndim == 3 else times(root, draws)
    if dof is None:
        return draws
    return draws * student_scale(dof, shape[0] * shape[1], random).view(*shape, 1)


def _finite_points(values: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    return finite_rows(space.canonical(values.reshape(len(values), -1)))


def next_points(
    cache: FunctionCache, f: UserFunction, space: Space, x: Tensor, given: Given
) -> tuple[Tensor, Tensor | None]:
    """Return the states that f makes of states, and where it works; None if it does everywhere."""
    if space.flat:
        values, alive = cache.apply(f, finite_rows, x, given)
    else:
        values, alive = cache.apply(f, _finite_points, x, given, space)
        values = choose(alive, values, x[..., : space.size].detach())
    return values, None if surely(alive) else alive
