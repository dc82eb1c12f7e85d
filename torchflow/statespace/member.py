"""A ``StateSpaceModel`` made ready for one run: a start, dynamics and a sensor."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..kernels import Runner
from ..numerics.guards import Checks, warn_if_coarse
from ..numerics.randomness import Random
from ..numerics.tensors import take, wrap
from ..update.batch import Pushforward, UpdateBatch
from ..update.demands import Demands
from ..update.derivatives import check_jacobian
from ..update.whitened import Fields, Update
from .bound_model import Parents, Posed
from .conversion import components_within
from .dynamics import AdditiveLaw, Law, Prior, Push, dynamics_of
from .examiner import Examiner
from .inputs import Inputs, example_of
from .likelihoods import LogDensitySensor
from .noise import draw_noise
from .observations import Frame, Series
from .sensor_choice import sensor_of
from .start import start_of
from .student import draw_scales


class BoundStateSpaceModel:
    """The ``BoundModel`` of a ``StateSpaceModel``: a start, dynamics and a sensor."""

    modes = 0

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
        self.examiner = examiner = Examiner(model, example_of(inputs), runner, self.checks)
        self.start = start_of(model, initial, model.like)
        state, self.dimension = self.start.state, len(self.start.state)
        self.angular_states = components_within("angular_states", model.angular_states, len(state))
        self.dynamics = dynamics_of(examiner, model, state, self.angular_states)
        self.sensor = sensor = sensor_of(examiner, model, state, series)
        self.shape, self.support, self.admit = sensor.shape, sensor.support, sensor.admit
        self.knows_shape = not isinstance(sensor, LogDensitySensor)
        self._composed: dict[Law, tuple[UserFunction, UserFunction]] = {}

    @property
    def tensors(self) -> list[Tensor]:
        sources = [tensor for function in self.examiner.functions for tensor in function.sources]
        return [*self.start.tensors, *self.dynamics.tensors, *self.sensor.tensors, *sources]

    def demands(self, starting: bool) -> Demands:
        laws, h = [self.start] * starting + [self.dynamics], self.sensor.function
        functions = [self._compose(law)[0] if law.push else h for law in laws]
        gaussian = self.sensor.kind is Update
        classic = isinstance(self.dynamics, AdditiveLaw) and not (
            self.start.push or self.sensor.given
        )
        return Demands(
            squares=gaussian,
            linear=gaussian and not self.sensor.angular and all(f.linear for f in functions),
            differentiable=gaussian or all(function.curved for function in functions),
            straight=self.sensor.straight and all(self._is_straight(law) for law in laws),
            spread=gaussian and bool(self.sensor.given),
            kinked=not classic and any(function.kinks for function in functions),
            drawn=self.dynamics.drawn,
            discrete=self.dynamics.discrete,
        )

    def _is_straight(self, law: Law) -> bool:
        return not law.push or self._compose(law)[1].linear

    def _compose(self, law: Law) -> tuple[UserFunction, UserFunction]:
        """Return the sensor's function of the law's noise, and the state as one."""
        if law not in self._composed:
            push, h = law.push, self.sensor.function
            assert isinstance(push, Push)
            common = (h, *push.parts), push.noise, push.given | self.sensor.given
            first, derive = law is self.start, self.examiner.derived
            state = derive("initial" if first else "transition", "pushed", push.call, *common)
            density = self.sensor.kind is not Update
            seen = derive(h.name, first, lambda z, g: h(state(z, g), g), *common, density=density)
            self._composed[law] = seen, state
        return self._composed[law]

    def _prior(
        self, x: Tensor | None, inputs: Given, step: int, shape: Any, random: Random, steer: bool
    ) -> tuple[Law, Prior]:
        law = self.start if x is None else self.dynamics
        return law, law.prior(x, inputs, step, shape, None if steer and not law.drawn else random)

    def pose(
        self, parents: Parents | None, frame: Frame, count: int, random: Random, steer: bool = True
    ) -> Posed:
        particles, shape = parents.particles if parents else None, (len(frame.y), count)
        law, prior = self._prior(particles, frame.inputs, frame.step, shape, random, steer)
        sensor, push, refuge = self.sensor, None, prior.mean if particles is None else particles
        (reading, given), function = sensor.read(frame), sensor.function
        if prior.given:
            (function, state), given = self._compose(law), given | prior.given
            spare = self.start.state[None, None] if particles is None else particles
            push, refuge = Pushforward(state.taking(given, refuge)[0], spare), prior.mean
        function, inputs = function.taking(given, refuge)
        fields, runner = (
            Fields(prior.mean, prior.factor, *reading, inputs, refuge),
            self.examiner.runner,
        )
        problem = UpdateBatch(
            fields, shape, function, sensor.angular, runner, sensor.kind, push, prior.drawn
        )
        weights = [] if prior.alive is None else [prior.alive.to(frame.y.dtype).log()]
        weights += [] if prior.score is None else [prior.score]
        if sensor.dof is not None or prior.dof is not None:
            problem, scale_weights = draw_scales(problem, sensor.dof, prior.dof, random)
            weights.append(scale_weights)
        return Posed(problem, given, sum(weights[1:], weights[0]) if weights else None)

    def transitions(self, parents: Parents, inputs: Given, step: int) -> list[Any]:
        return [self.dynamics.transition(parents.particles, inputs, step)]

    def draw(
        self,
        before: tuple[Tensor, Tensor] | None,
        inputs: Given,
        step: int,
        batch: int,
        random: Random,
    ) -> tuple[Tensor, Tensor, Tensor]:
        parents, count = before[0][:, None] if before else None, self.start.sizes[1]
        if parents is None and count:  # one of the model's own particles
            cloud = self.start.prior(None, inputs, step, (batch, count), random).mean
            chosen = random.categorical(cloud.new_zeros(batch, 1, count))
            prior = Prior.at(take(cloud.expand(batch, -1, -1), chosen))
        else:
            prior = self._prior(parents, inputs, step, (batch, 1), random, steer=False)[1]
        x = wrap(
            prior.mean + draw_noise(prior.factor, prior.dof, batch, random), self.angular_states
        )
        if prior.alive is not None:
            self.checks.require(prior.alive[:, 0], step, "the model returned NaN or infinity.")
        y = self.sensor.draw(x, inputs, step, random)
        return x[:, 0], y[:, 0], torch.zeros(batch, dtype=torch.long, device=x.device)

    @torch.no_grad()
    def inspect(self, series: Series, derivatives: bool) -> None:
        if series.inputs and not any(f.takes_inputs for f in self.examiner.functions):
            warnings.warn(
                "inputs were given, but no function of the model takes them.", stacklevel=2
            )
        first, state = self.start.fixed, self.start.state
        spread = (
            torch.zeros_like(state) if first.given else first.factor[0, 0].square().sum(1).sqrt()
        )
        if derivatives and self.sensor.kind is Update:
            check_jacobian(self.sensor.function, torch.where(spread > 0, spread.clamp_max(1), 1))
            if push := self.dynamics.push:
                check_jacobian(self._compose(self.dynamics)[0], torch.ones_like(push.noise))
        warn_if_coarse("the initial mean", state, spread)
        if len(series.y):
            self.sensor.inspect(series, Frame(0, series.y[0], self.examiner.inputs))
