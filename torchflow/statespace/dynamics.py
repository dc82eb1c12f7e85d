"""How a state follows from its parent: each kind of transition, and the priors it gives."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ..inspection.arguments import parameters_of
from ..inspection.degrees import LINEAR, degrees_of
from ..inspection.each_member import broadcasts
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.errors import AccuracyWarning
from ..numerics.randomness import Random
from ..numerics.tensors import as_list, choose, finite, surely
from ..spaces.base import Space
from ..spaces.tangents import components_of
from .covariances import as_matrix
from .distributions import is_gaussian
from .drawing import draw, law_parameters, score_of
from .function_cache import FunctionCache, finite_rows
from .noise import INPUT_NAMES, Noise, gaussian_moments, is_function
from .priors import Prior, Push, gaussian_prior
from .seeded_sampler import NOISE_SIZE, seeded_sampler
from .transition_density import AdditiveDensity, DistributionDensity, NoDensity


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


def _whole(values: Tensor) -> tuple[Tensor]:
    return (values,)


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
            score = score_of(law, states)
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
