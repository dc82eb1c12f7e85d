"""A ``StateSpaceModel`` made ready for one run: its three laws, and the updates that they give."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..inspection.edges import where_seen
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..kernels import Runner
from ..kernels.routes import is_network, is_trained_network
from ..numerics.guards import Checks, warn_if_coarse
from ..numerics.linalg import nonsingular
from ..numerics.randomness import Random
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..update.batch import Pushforward, UpdateBatch
from ..update.derivatives import check_jacobian
from ..update.linear import at_prior_mean
from ..update.marginal import (
    Components,
)
from ..update.model_traits import ModelTraits
from ..update.whitened import Fields, Reading, Update
from .bound_model import BoundModel, PreparedUpdate
from .carried_gaussians import CarriedGaussians
from .chart import Chart
from .cloud import Cloud
from .constants import Constants
from .function_cache import FunctionCache
from .gradient_gaps import unfactored
from .inputs import Inputs, example_of
from .laws.additive import AdditiveDensity
from .laws.base import Density, Law, Prior, Push
from .laws.entry import dynamics_of, observation_of, start_of
from .laws.student_t import draw_scales, student_of_gaussian
from .observations import Frame, Series
from .scored_sensors import sensor_of


def _log_of(alive: Tensor, like: Tensor) -> Tensor:
    return torch.where(alive, like.new_zeros(()), -torch.inf)


class BoundStateSpaceModel(BoundModel):
    """The ``BoundModel`` of a ``StateSpaceModel``.

    Attributes:
        start: The law of the first state; ``dynamics`` and ``observation`` are the other two.
        sensor: The observation's law as a likelihood.
        carries_gaussians: Whether the filter that it serves holds every state as a Gaussian.
        parts: What that filter has made of it for the run.
        chart: If states are on a manifold, what makes them of tangents.
    """

    carries_gaussians = False

    def __init__(
        self,
        model: Any,
        inputs: Inputs,
        runner: Runner,
        series: Series | None,
        initial: Any,
        checks: Checks | None = None,
    ) -> None:
        if (dtype := model.like.dtype) not in (torch.float32, torch.float64):
            raise ValueError(f"The model is in {dtype}. Use .float() or .double(); autocast works.")
        self.checks = checks or Checks()
        example = {key: value.clone() for key, value in example_of(inputs).items()}
        self.cache = cache = FunctionCache(model, example, runner, self.checks)
        self.start = start_of(cache, model, initial)
        state, self.space = self.start.state, self.start.space
        self.size, self.dimension = len(state), self.space.dimension or len(state)
        self.chart = None if self.space.flat else Chart(cache, self.space, state)
        self.dynamics = dynamics_of(cache, model, state, self.space)
        self.observation = law = observation_of(cache, model, state)
        self.sensor = sensor = sensor_of(cache, law, state, series)
        self.shape, self.support = sensor.shape, sensor.support
        self.observation_space, self.knows_shape = law.space, bool(law.noise or law.family)
        self.parts: dict[Any, Any] = {}
        self._batch = series.y.shape[1] if series else 1
        self._composed: dict[tuple[Law, bool], tuple[UserFunction, UserFunction]] = {}

    def marginalise(self, components: Components, linearised: bool = False) -> None:
        super().marginalise(components, linearised)
        self.gaussians = CarriedGaussians(self)  # while functions that it derives are still listed

    @cached_property
    def gaussians(self) -> CarriedGaussians:
        """What serves the Gaussians of marginalised states."""
        return CarriedGaussians(self)

    def admit(self, series: Series) -> None:
        self.sensor.admit(series)
        if len(series.y) and not series.first_step:
            self.sensor.inspect(series)

    def log_chances(self, parents: Cloud | None, shape: tuple[int, int]) -> Tensor:
        return self.start.state.new_zeros(*shape, 1)

    @property
    def starting(self) -> list[Tensor]:
        return [self.start.state, *self.start.tensors]

    @property
    def lasting(self) -> list[Tensor]:
        read = [tensor for f in self.cache.functions for tensor in (f.state, *f.sources)]
        read += [] if self.variance_slack is None else [self.variance_slack]
        return [*self.dynamics.tensors, *self.observation.tensors, *self.sensor.tensors, *read]

    @property
    def constants(self) -> list[Constants]:
        return [c for law in (self.start, self.dynamics, self.observation) for c in law.constants]

    @property
    def structure(self) -> tuple[Any, ...]:
        parts, functions = (self.dynamics, self.observation, self.sensor), self.cache.functions
        laws = [(f.name, f.signature, f.layout) for f in functions]
        families = [f.family.description for f in functions if f.family]
        kinds = [(type(part), len(part.tensors)) for part in parts]
        return (
            *kinds,
            (self.space, self.marginalised, self.marginalised and self.gaussians.structure),
            self.linearised,
            self.sensor.exact,
            (self.dynamics.singular, self.start.diffuse),
            self.observation_space,
            *laws,
            *families,
        )

    def traits(self, starting: bool) -> ModelTraits:
        laws, h = [self.start] * starting + [self.dynamics], self.sensor.function
        laws = [law if law.push or law.drawn else self.chart or law for law in laws]
        functions = [self._compose(law)[0] if law.push else h for law in laws]
        gaussian = self.sensor.kind is Update
        scored = self.sensor.scores
        flat = gaussian and not self.sensor.space.curved
        return ModelTraits(
            squares=gaussian,
            linear=(flat and all(f.linear for f in functions))
            or (len(self.marginalised) == self.size and not (self.start.push or self.linearised)),
            differentiable=gaussian or all(function.curved for function in functions),
            straight=self.sensor.straight and all(self._is_straight(law) for law in laws),
            spread=gaussian and scored,
            drawn=self.dynamics.drawn,
            discrete=self.dynamics.discrete,
            networks=any(map(is_network, self.cache.functions)),
            observed_by_network=is_trained_network(h) if gaussian else is_network(h),
        )

    @property
    def manifold(self) -> Space:
        """The space whose ``canonical`` the model's functions may count on. Angles need none."""
        return self.space if self.chart else EUCLIDEAN

    def _is_straight(self, law: Law) -> bool:
        return not law.push or self._compose(law)[1].linear

    @cached_property
    def _seen(self) -> Given:
        """An example of what the observation function is given in a step with missing entries."""
        h = self.sensor.function
        return {Key.SEEN: h.state.new_ones(self._batch, 1, h.width) > 0} | self.sensor.given

    @cached_property
    def _tolerant(self) -> UserFunction:
        """The sensor's function, for a step in which an entry that is missing may be undefined."""
        h, density = self.sensor.function, self.sensor.kind is not Update
        parts = partial(where_seen, h), (h,), h.state, self._seen
        return self.cache.derived(h.name, "tolerant", *parts, density=density)

    def _compose(self, law: Law, tolerant: bool = False) -> tuple[UserFunction, UserFunction]:
        """Return the sensor's function of the law's noise, and the state as one."""
        if (law, tolerant) not in self._composed:
            push, h = law.push, self._tolerant if tolerant else self.sensor.function
            assert isinstance(push, Push)
            common = (
                (h, self.space, *push.parts),
                push.noise,
                push.given | (self._seen if tolerant else self.sensor.given),
            )
            names: dict[Any, str] = {self.start: "initial", self.chart: "state_space"}
            name = names.get(law, "transition")
            derive, space = self.cache.derived, EUCLIDEAN if law is self.chart else self.manifold
            state = derive(
                name, ("pushed", tolerant), lambda z, g: space.canonical(push.call(z, g)), *common
            )
            density = self.sensor.kind is not Update
            seen = derive(
                h.name, (name, tolerant), lambda z, g: h(state(z, g), g), *common, density=density
            )
            self._composed[law, tolerant] = seen, state
        return self._composed[law, tolerant]

    def prior(
        self, parents: Cloud | None, inputs: Given, step: int, shape: Any, random: Random | None
    ) -> Prior:
        """Return each particle's prior. Given ``random``, noise is not left to be steered."""
        prior = self.law(parents).prior(parents and parents.particles, inputs, step, shape, random)
        if self.chart and prior.drawn:
            prior = replace(prior, mean=self.space.canonical(prior.mean))
        if parents is None or parents.covariance_factors is None:
            return prior
        return self.gaussians.widened(prior, parents, inputs)

    @cached_property
    def gaussian_dynamics(self) -> Law:
        """The dynamics in the form that particles which carry Gaussians need, if they have it."""
        return self.dynamics.gaussian_form()

    @cached_property
    def transition_mean(self) -> UserFunction:
        """The function that gives the next state's mean, if the dynamics are Gaussian."""
        functions = self.dynamics.gaussian_functions()
        assert functions is not None
        return functions[0]

    @cached_property
    def variance_slack(self) -> Tensor | None:
        """Zeros with the derivative that the root of a singular Q lacks, where it can be used."""
        noise = self.dynamics.noise
        if not (noise and (self.marginalised or self.carries_gaussians)) or noise.function:
            return None
        with torch.enable_grad():
            return None if noise.setting.fixed else unfactored(noise.setting(), self.dimension)

    def law(self, parents: Cloud | None) -> Law:
        """Return the law of the state that follows these parents."""
        return self.start if parents is None else self.dynamics

    def prepare_update(
        self, parents: Cloud | None, frame: Frame, count: int, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        law, shape = self.law(parents), (len(frame.y), count)
        source, sensor = None if steer and not law.drawn else random, self.sensor
        if self.linearised and parents and not self.transition_mean.linear:
            parents = self.gaussians.split(parents, frame, random)
        if self.linearised and not (parents or self.start.is_gaussian):
            prior = self.gaussians.kernels_of_start(frame, shape, random)
        else:
            prior = self.prior(parents, frame.inputs, frame.step, shape, source)
        problem, given = self.updates(prior, parents, frame, shape)
        weights = [] if prior.alive is None else [_log_of(prior.alive, frame.y)]
        weights += [] if prior.score is None else [prior.score]
        if sensor.dof is not None or prior.dof is not None:
            problem, scale_weights = draw_scales(problem, sensor.dof, prior.dof, random)
            weights.append(scale_weights)
        gained, exact = sum(weights[1:], weights[0]) if weights else None, self.marginalised
        marginals = self.gaussians.marginals(problem, prior, random) if exact else None
        needs_proposal = self.linearised or not marginals or (steer and len(exact) < self.size)
        return PreparedUpdate(problem, given, gained, None, marginals, exact, needs_proposal)

    def reduced(self, problem: UpdateBatch) -> UpdateBatch:
        return self.gaussians.reduced(problem) if self.marginalised else problem

    def observation_function(self, frame: Frame) -> tuple[UserFunction, Reading, Given]:
        """Return the function that observes a state at this step, its reading, and what it gets."""
        (reading, given), function = self.sensor.read(frame), self.sensor.function
        if frame.gaps and function.partial and frame.y.shape[1] > 1:
            return self._tolerant, reading, {Key.SEEN: ~frame.y.isnan()[:, None]} | given
        return function, reading, given

    def in_chart(self, function: UserFunction) -> UserFunction:
        """Return what ``observation_function`` gave as a function of the tangent at an anchor."""
        assert self.chart is not None
        return self._compose(self.chart, function is not self.sensor.function)[0]

    def updates(
        self, prior: Prior, parents: Cloud | None, frame: Frame, shape: tuple[int, int]
    ) -> tuple[UpdateBatch, Given]:
        """Return the updates of priors by an observation, and what their function is given."""
        sensor, push, refuge = self.sensor, None, parents.particles if parents else prior.mean
        function, reading, given = self.observation_function(frame)
        partly = function is not sensor.function
        law = self.law(parents)
        if self.chart and prior.manifold:
            law, prior = self.chart, self.chart.of(prior)
        if prior.given:
            (function, state), given = self._compose(law, partly), given | prior.given
            spare = parents.particles if parents else self.start.state[None, None]
            push, refuge = Pushforward(state.taking(given, refuge)[0], spare), prior.mean
        function, inputs = function.taking(given, refuge)
        fields = Fields(prior.mean, prior.factor, *reading, inputs, refuge)
        options = sensor.space, self.cache.runner, sensor.kind, push, prior.drawn, frame
        return UpdateBatch(fields, shape, function, *options), given

    def log_likelihood(self, states: Tensor, frame: Frame) -> Tensor:
        """Return log p(y | x), shape ``(B, N)``, of a step's y at ``states (B, N, d)``."""
        problem, _ = self.updates(Prior.at(states), None, frame, (len(states), states.shape[1]))
        gaussian = problem.map(at_prior_mean, order=0)[0].view(problem.shape)
        if (dof := self.sensor.dof) is None:
            return gaussian
        peak = problem.fields.log_constant
        return student_of_gaussian(2 * (peak - gaussian), peak, problem.fields.observed, dof)

    def transitions(self, parents: Cloud, inputs: Given, step: int) -> list[Density]:
        if parents.covariance_factors is None:
            return [self.dynamics.density(parents.particles, inputs, step)]
        prior = self.prior(parents, inputs, step, parents.particles.shape[:2], None)
        if self.linearised:  # the kernels then agree wherever they have no width
            prior = replace(prior, factor=nonsingular(prior.factor))
        return [AdditiveDensity.of(prior, self.space)]

    def draw(
        self, parents: Cloud | None, inputs: Given, step: int, shape: Any, random: Random
    ) -> tuple[Cloud, Tensor, Tensor]:
        if parents is None:
            self.start.require_proper()
        data = inputs, step, shape, random
        x, score = self.law(parents).draw(parents and parents.particles, *data)
        y = self.observation.draw(x, *data)[0] if self.knows_shape else x[..., :0]
        return Cloud(x), y, x.new_zeros(shape) if score is None else score

    @torch.no_grad()
    def inspect(self, series: Series, derivatives: bool) -> None:
        if series.inputs and not any(f.takes_inputs for f in self.cache.functions):
            warnings.warn(
                "inputs were given, but no function of the model takes them.", stacklevel=2
            )
        start, state = self.start, self.start.state
        if not self.carries_gaussians:
            start.require_proper()
        spread = torch.zeros_like(state)
        if start.is_gaussian and not self.chart:
            first = start.prior(None, {}, 0, (start.sizes[0] or 1, 1), None)
            spread = first.factor[0, 0].square().sum(1).sqrt()
        reach = torch.where(spread > 0, spread.clamp_max(1), 1)
        if self.marginalised:
            check_jacobian(self.transition_mean, reach)
        if (derivatives or self.marginalised) and self.sensor.kind is Update:
            check_jacobian(self.sensor.function, reach)
            if push := self.dynamics.push:
                check_jacobian(self._compose(self.dynamics)[0], torch.ones_like(push.noise))
        warn_if_coarse("the initial mean", state, spread)
