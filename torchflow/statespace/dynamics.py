"""How a state follows from its parent, as a prior that a proposal can work with.

A prior is Gaussian in the state, or in noise that is then pushed through a function. Where it is
neither, the state is drawn, and the prior is that point.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..inspection.arguments import parameters_of
from ..inspection.degrees import LINEAR, degrees_of
from ..inspection.each_member import broadcasts, has_density
from ..inspection.family import Family
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..inspection.vmap_adapter import Batchable
from ..numerics.collectives import in_python
from ..numerics.errors import AccuracyWarning
from ..numerics.gradients import gradient_only
from ..numerics.internals import transformed
from ..numerics.randomness import Random
from ..numerics.tensors import as_list, as_usual, choose, finite, identity, surely
from ..spaces.base import Space
from ..spaces.tangents import components_of
from .covariances import as_matrix
from .distributions import from_noise, gaussian_parts, is_gaussian, noise_shape
from .function_cache import FunctionCache, finite_rows
from .model_spaces import require_points
from .noise import INPUT_NAMES, Noise, gaussian_moments, is_function
from .seeded_sampler import NOISE_SIZE, seeded_sampler
from .transition_density import AdditiveDensity, DistributionDensity, NoDensity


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


class TransitionModel:
    """How a state follows from its parent. ``InitialState`` is the case without a parent.

    Attributes:
        drawn: Whether its priors are always draws.
        discrete: Whether its draws cannot be differentiated.
        tensors: What a step reads, apart from examined functions.
    """

    f: UserFunction
    push: Push | None = None
    drawn = discrete = False
    tensors: list[Tensor] = []

    def prior(
        self, parents: Any, inputs: Given, step: int, shape: tuple[int, int], random: Random | None
    ) -> Prior:
        """Return the priors. Given ``random``, noise that would be pushed is drawn and pushed."""
        raise NotImplementedError

    def transition(self, parents: Tensor, inputs: Given, step: int) -> Any:
        """Return the density of the state given each parent, for smoothing."""
        return NoDensity()

    def gaussian_functions(self) -> tuple[UserFunction, UserFunction | None] | None:
        """Return the mean and, unless it is fixed, the covariance; None if it is not Gaussian."""
        return None

    @cached_property
    def mean(self) -> UserFunction:
        """The function that gives the next state's mean, for Gaussian dynamics."""
        functions = self.gaussian_functions()
        assert functions is not None
        return functions[0]

    def noisy(self, size: int) -> Iterable[int]:
        """Return the components of the state that this transition may add noise to."""
        return range(size)


def _unless_all(alive: Tensor) -> Tensor | None:
    return None if surely(alive) else alive


def _finite_points(values: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    return finite_rows(space.canonical(values.reshape(len(values), -1)))


def next_points(
    cache: FunctionCache, f: UserFunction, space: Space, x: Tensor, given: Given
) -> tuple[Tensor, Tensor | None]:
    """Return f's values as points of a space, and where it works; None if it does everywhere."""
    if space.flat:
        values, alive = cache.apply(f, finite_rows, x, given)
        return values, _unless_all(alive)
    values, alive = cache.apply(f, _finite_points, x, given, space)
    return choose(alive, values, x[..., : space.size].detach()), _unless_all(alive)


class AdditiveTransition(TransitionModel):
    """Dynamics that add Gaussian or Student-t noise: x = f(parent) + noise."""

    def __init__(self, cache: FunctionCache, f: UserFunction, model: Any, space: Space) -> None:
        self.cache, self.f, self.space = cache, f, space
        covariance = model.transition_cov
        if is_function(covariance):
            covariance = cache.function("transition_cov", covariance, f.state)
            names = [parameter.name for parameter in parameters_of(model.transition_cov)]
            if names and names[0] in INPUT_NAMES:
                warnings.warn(
                    f"transition_cov's first argument is named {names[0]!r}, but it gets the "
                    "state. For noise that depends on the inputs, give it the arguments (x, u).",
                    AccuracyWarning,
                    stacklevel=2,
                )
        dof, shape = model.transition_dof, f.state.shape
        self.noise = Noise(cache, "transition_cov", covariance, shape, False, dof, space)
        self.factor = None if self.noise.fixed is None else as_matrix(self.noise.fixed, 2)
        self.tensors = [*self.noise.tensors, *([] if self.factor is None else [self.factor])]

    def prior(self, parents: Tensor, inputs: Given, step: int, *_: Any) -> Prior:  # type: ignore[override]
        mean, alive = next_points(self.cache, self.f, self.space, parents, inputs)
        factor = self.factor
        factor = as_matrix(self.noise.root(parents, inputs, step), 2) if factor is None else factor
        return Prior.about(self.space, mean, factor, alive, self.noise.dof)

    def transition(self, parents: Tensor, inputs: Given, step: int) -> AdditiveDensity:
        prior = self.prior(parents, inputs, step)
        return AdditiveDensity(prior.mean, prior.factor, prior.alive, prior.dof, self.space)

    def gaussian_functions(self) -> tuple[UserFunction, UserFunction | None] | None:
        covariance = self.noise.function if self.factor is None else None
        return (self.f, covariance) if self.noise.dof is None else None

    def noisy(self, size: int) -> Iterable[int]:
        size = self.noise.size
        if self.factor is not None:
            some = as_list(self.factor[0, 0].any(1))
        else:
            entries = degrees_of(self.noise.function, ())
            some = entries[:: size + 1] if len(entries) > size else entries * size
        return components_of(self.space, [axis for axis in range(size) if some[axis]])


class SimulatorTransition(TransitionModel):
    """Dynamics that are a function of standard normal noise: x = f(parent, noise)."""

    def __init__(self, cache: FunctionCache, f: UserFunction, size: int, space: Space) -> None:
        def call(noise: Tensor, given: Given) -> Tensor:
            return f(given[Key.LAW], given | {Key.NOISE: noise}).reshape(-1)

        self.cache, self.f, self.size, self.space = cache, f, size, space
        self.push = Push(call, (f,), f.state.new_zeros(size), {Key.LAW: f.state[None, None]})

    def prior(
        self, parents: Any, inputs: Given, step: int, shape: tuple[int, int], random: Random | None
    ) -> Prior:
        if random is None:
            return Prior.of_noise(self.size, parents)
        given = inputs | {Key.NOISE: random.normal(*shape, self.size)}
        return Prior.at(*next_points(self.cache, self.f, self.space, parents, given))

    def noisy(self, size: int) -> Iterable[int]:
        return [k for k, degree in enumerate(degrees_of(self.f, (), Key.NOISE)) if degree >= LINEAR]


def valid_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return a distribution's parameters, and whether they are valid. Logits may be infinite."""
    return values, ~values.isnan().any(1)


def _whole(values: Tensor) -> tuple[Tensor]:
    return (values,)


def law_parameters(
    cache: FunctionCache, function: UserFunction, x: Tensor, inputs: Given, step: int
) -> tuple[Tensor, Tensor | None]:
    """Return the parameters ``(B, N, n)`` of the laws that a function gives, and which are valid.

    The others are replaced by valid ones, since torch's samplers would raise errors.
    """
    rows, alive = cache.apply(function, valid_rows, x, inputs)
    if as_usual(alive):
        return rows, None
    fault = f"{function.name} gave NaN, or parameters that its distribution does not allow."
    cache.checks.require(alive.any(1), step, fault)
    if surely(~alive):
        cache.checks.settle()
    spare = rows.detach().flatten(0, 1).index_select(0, alive.flatten().byte().argmax()[None])
    return choose(alive, rows, spare), alive


def draw(law: Distribution, shape: tuple[int, ...], random: Random) -> tuple[Tensor, Tensor | None]:
    """Return draws, reparameterised if possible; else with each independent part's score."""
    in_python("a distribution that can only be drawn from")
    with random.in_torch():
        draws = law.rsample(shape) if law.has_rsample else law.sample(shape)
    return draws.to(random.dtype), _score(law, draws)


def _score(law: Distribution, draws: Tensor) -> Tensor | None:
    """Return zeros with the gradient of the draws' log density, if they have none of their own."""
    if law.has_rsample or not (has_density(law) and (torch.is_grad_enabled() or transformed())):
        return None
    with Batchable():  # its own draws need no validation
        return gradient_only(law.log_prob(draws))


class DistributionTransition(TransitionModel):
    """Dynamics whose function returns a distribution: x ~ f(parent)."""

    def __init__(self, cache: FunctionCache, f: UserFunction, space: Space) -> None:
        assert f.family is not None
        self.cache, self.f, self.family, self.space = cache, f, f.family, space
        self.gaussian = is_gaussian(f.family.skeleton) and space.flat
        if not self.gaussian:
            self.push = Push.through(f.family, f.example, (f,))
        if self.push:
            self.push.require_points("A draw from transition's Distribution", space, "transition")
        self.drawn = not (self.gaussian or self.push)
        self.discrete = self.drawn and not f.family.skeleton.has_rsample
        self.sampler = seeded_sampler(cache, f) if self.discrete else None
        self.tensors = [p for module in f.family.modules for p in module.parameters()]

    def prior(
        self, parents: Any, inputs: Given, step: int, shape: tuple[int, int], random: Random | None
    ) -> Prior:
        rows, alive = law_parameters(self.cache, self.f, parents, inputs, step)
        if self.push and random is None:
            return Prior.of_noise(len(self.push.noise), rows, alive)
        law = self.family.from_rows(rows)
        if self.gaussian:
            return replace(gaussian_prior(law, rows.shape[:2]), alive=alive)
        assert random is not None
        if self.sampler:
            given = {Key.NOISE: random.normal(*shape, NOISE_SIZE)}
            (states,) = self.cache.apply(self.sampler, _whole, rows, inputs | given)
            score = _score(law, states)
        else:
            states, score = draw(law, (), random)
        score = score if score is None else score.reshape(*shape, -1).sum(2)
        if (states := states.reshape(*shape, -1)).shape[2] != len(self.f.state):
            raise ValueError(
                f"{type(self.family.skeleton).__name__}.sample returns {states.shape[2]} "
                f"number(s), but the state has {len(self.f.state)}. Write it for one state."
            )
        if not broadcasts(self.family.skeleton):  # a user's sampler may fail for some particles
            works = finite(states.sum(2))
            states, alive = (
                choose(works, states, parents),
                works if alive is None else alive & works,
            )
        return Prior.at(states, alive, score)

    def transition(self, parents: Tensor, inputs: Given, step: int) -> Any:
        rows, alive = law_parameters(self.cache, self.f, parents, inputs, step)
        if not self.gaussian:
            return DistributionDensity(self.family, rows, alive, self.space)
        prior = gaussian_prior(self.family.from_rows(rows), rows.shape[:2])
        return AdditiveDensity(prior.mean, prior.factor, alive, None, self.space)

    def gaussian_functions(self) -> tuple[UserFunction, UserFunction | None] | None:
        return gaussian_moments(self.cache, self.f) if self.gaussian else None


def gaussian_prior(law: Distribution, leading: tuple[int, ...]) -> Prior:
    """Return a batch of Gaussians as priors with these two leading axes."""
    mean, root = gaussian_parts(law)
    mean, diagonal = mean.reshape(*leading, -1), root.ndim == mean.ndim
    size = mean.shape[2]
    return Prior(mean, as_matrix(root.reshape(*leading, size, *[size] * (not diagonal)), 2))


def dynamics_of(cache: FunctionCache, model: Any, state: Tensor, space: Space) -> TransitionModel:
    """Return the law that a model's ``transition`` and its companions describe."""
    covariance = getattr(model, "transition_cov", None)
    size: Any = getattr(model, "transition_noise", None) if covariance is None else None
    noise: Given = {} if size is None else {Key.NOISE: state.new_zeros(1, 1, size)}
    f = cache.function("transition", model.transition, state, noise, noise=size is not None)
    shape = f.family.shape if f.family else f.shape
    if f.family and not (shape or broadcasts(f.family.skeleton)):  # its draws will be checked
        shape = state.shape
    if shape != state.shape and (shape or len(state) > 1):
        raise ValueError(
            f"transition returns shape {shape}, but the state has shape ({len(state)},)."
        )
    if f.family is None and size is None:
        if covariance is None:
            raise ValueError(
                "transition returns a tensor, so its noise is missing. Pass transition_cov or "
                "transition_noise, or return a Distribution."
            )
        return AdditiveTransition(cache, f, model, space)
    extras = {"transition_cov": covariance, "transition_dof": model.transition_dof}
    for name, value in (extras | ({"transition_noise": size} if f.family else {})).items():
        if value is not None:
            source = "returns a Distribution" if f.family else "takes noise"
            raise ValueError(f"transition {source}, which sets its noise. Remove {name}.")
    return (
        DistributionTransition(cache, f, space)
        if f.family
        else SimulatorTransition(cache, f, size, space)
    )
