"""A model made ready for one run: its functions checked and its covariances factorised."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..inspection.fingerprint import Fingerprint
from ..inspection.user_function import UserFunction
from ..kernels import Kernel, Runner
from ..kernels.kernel import outside
from ..numerics.guards import Checks, warn_if_coarse
from ..numerics.linalg import times
from ..numerics.randomness import Random
from ..numerics.tensors import choose, finite, has_values, surely, wrap
from ..update.batch import UpdateBatch
from ..update.derivatives import check_jacobian
from ..update.whitened import Fields, Reading, read
from .covariances import LearnableCovariance, as_matrix, check_shape, factorise, root_of
from .observations import Frame, to_tensor
from .student import draw_scales, student_scale
from .transition import Transition


@dataclass(frozen=True)
class Parents:
    """The particles ``(B, N, d)`` that a step starts from, and their modes if there are any."""

    particles: Tensor
    modes: Tensor | None = None


@dataclass(frozen=True)
class Posed:
    """A step's updates, with the weights and modes from any draws made to pose them."""

    problem: UpdateBatch
    log_weights: Tensor | None = None
    modes: Tensor | None = None


class BoundModel(Protocol):
    """All that filters and smoothers see of a model."""

    dimension: int
    width: int
    modes: int  # 0 for a model without any
    angular_states: tuple[int, ...]
    observation: UserFunction
    checks: Checks
    tensors: list[Tensor]  # every tensor that a step reads

    def pose(self, parents: Parents | None, frame: Frame, count: int, random: Random) -> Posed:
        """Return the updates for ``count`` particles per sequence. No parents at the first step."""

    def transitions(self, parents: Parents, inputs: Tensor, step: int) -> list[Transition]:
        """Return the law of the next state given each parent, for each mode."""

    def draw(
        self,
        before: tuple[Tensor, Tensor] | None,
        inputs: Tensor,
        step: int,
        batch: int,
        random: Random,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Simulate a state, observation and mode per sequence, from the state and mode before."""

    def inspect(self, y: Tensor, inputs: Tensor, derivatives: bool) -> None:
        """Look for faults that would otherwise pass silently."""


class BoundStateSpaceModel:
    """The ``BoundModel`` of a ``StateSpaceModel``, or of an object with the same attributes."""

    modes = 0

    def __init__(self, model: Any, inputs: Tensor, runner: Runner) -> None:
        self.runner, self.checks, self.owner = runner, Checks(), id(model)
        self.mean = mean = model.initial_mean.reshape(-1)
        if mean.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"The model is in {mean.dtype}. Use .float() or .double(); autocast works."
            )
        self.dimension = size = len(mean)
        self.example = mean, inputs[0, 0] if len(inputs) else mean.new_ones(inputs.shape[2])
        self.transition = self._function("transition", model.transition)
        self.observation = self._function("observation", model.observation)
        self.width = self.observation.width
        if self.transition.shape != (size,) and (self.transition.shape or size > 1):
            raise ValueError(
                f"transition returns shape {self.transition.shape}, "
                f"but the state has shape ({size},)."
            )
        if len(self.observation.shape) > 1 or not self.width:
            raise ValueError(
                f"observation returns shape {self.observation.shape}; it must return shape (m,)."
            )
        self.angular_states = _within("angular_states", model.angular_states, size)
        self.angular = _within("angular_observations", model.angular_observations, self.width)
        initial = model.initial_cov() if callable(model.initial_cov) else model.initial_cov
        self.initial_root = as_matrix(
            factorise("initial_cov", to_tensor("initial_cov", initial, mean), size, False)
        )
        self.transition_root = self._covariance("transition_cov", model.transition_cov, size)
        self.noise_root = self._covariance("observation_cov", model.observation_cov, self.width)
        self.dofs = [
            d if d is None else to_tensor("dof", d, mean)
            for d in (model.observation_dof, model.transition_dof)
        ]
        if isinstance(self.transition_root, Tensor):
            self.transition_root = as_matrix(self.transition_root)[None, None]
        self.complete: Reading | None = None
        if isinstance(self.noise_root, Tensor):
            self.complete = read(mean.new_zeros(1, 1, self.width), self.noise_root[None, None])
        parts: list[Any] = [
            self.transition,
            self.observation,
            self.transition_root,
            self.noise_root,
        ]
        self.functions = [part for part in parts if isinstance(part, UserFunction)]
        parts += [mean, self.initial_root, *self.dofs, *(self.complete or ())]
        self.tensors = [part for part in parts if isinstance(part, Tensor)]
        self.tensors += [tensor for function in self.functions for tensor in function.sources]

    def _function(self, name: str, function: Any, takes_state: bool = True) -> UserFunction:
        """Examine a function, unless it is unchanged since the last call."""
        now, kind = Fingerprint(function), [(x.shape, x.dtype, x.device) for x in self.example]
        then, old_kind, examined = self.runner.memo.get((self.owner, name), (None, None, None))
        if not (then and now.matches(then) and kind == old_kind):
            examined = UserFunction(name, function, *self.example, takes_state)
            self.runner.memo[self.owner, name] = now if examined.reusable else None, kind, examined
        return examined

    def _covariance(self, name: str, value: Any, size: int) -> Tensor | UserFunction:
        """Return the root of a constant covariance, or the function that gives a varying one."""
        definite = name == "observation_cov"
        if isinstance(value, LearnableCovariance):
            value = value()
        if callable(value):
            function = self._function(name, value, takes_state=not definite)
            check_shape(name, function.shape, size)
            if function.takes_inputs or not function.constant:
                return function
            value = function(*self.example)
        value = to_tensor(name, value, self.mean)
        fixed = value.shape == (size, size) and has_values(value) and not value.requires_grad
        if fixed and torch.equal(value, value.diagonal().diag()):
            value = value.diagonal()
        return factorise(name, value, size, definite)

    def _apply(
        self,
        function: UserFunction,
        finish: Callable[..., Any],
        x: Tensor,
        inputs: Tensor,
        *options: Any,
    ) -> list[Tensor]:
        """Return ``finish(function(x, u), *options)`` for ``x (B, N, d)`` and ``inputs (B, k)``."""
        inputs = inputs if function.takes_inputs else inputs[:1]
        shape = max(len(x), len(inputs)), x.shape[1]
        x = (x if len(x) == shape[0] else x.expand(*shape, -1)).flatten(0, 1)
        inputs = inputs.repeat_interleave(shape[1], 0) if len(inputs) > 1 else inputs
        kernel = Kernel(
            lambda x, u: finish(*outside(_evaluate, function, x, u), *options),
            (finish, options),
            function,
            function.width,
            function.footprint + 8 * self.dimension**2,
        )
        count, outputs = shape[0] * shape[1], self.runner(kernel, x, inputs)
        outputs = tuple(
            o if o.shape[0] == count else o.expand(count, *o.shape[1:]) for o in outputs
        )
        return [output.view(*shape, *output.shape[1:]) for output in outputs]

    def _root(self, function: UserFunction, x: Tensor, inputs: Tensor, step: int) -> Tensor:
        definite = function.name == "observation_cov"
        x = self.mean.detach()[None, None] if function.constant else x
        size = self.width if definite else self.dimension
        root, valid = self._apply(function, root_of, x, inputs, size, definite)
        kind = "definite" if definite else "semidefinite"
        message = f"{function.name} is not finite, symmetric and positive {kind}."
        self.checks.require(valid.all(1), step, message)
        return root

    def _prior(self, particles: Tensor | None, inputs: Tensor, step: int) -> Transition:
        if particles is None:
            return Transition(self.mean[None, None], self.initial_root[None, None])
        mean, alive = self._apply(self.transition, _finite, particles, inputs)
        root = self.transition_root
        if isinstance(root, UserFunction):
            root = as_matrix(self._root(root, particles, inputs, step), 2)
        return Transition(
            mean, root, None if surely(alive) else alive, self.dofs[1], self.angular_states
        )

    def _noise(self, inputs: Tensor, step: int) -> Tensor:
        if isinstance(self.noise_root, Tensor):
            return self.noise_root[None, None]
        return self._root(self.noise_root, self.mean.detach()[None, None], inputs, step)

    def pose(self, parents: Parents | None, frame: Frame, count: int, random: Random) -> Posed:
        particles = parents.particles if parents else None
        prior, y = self._prior(particles, frame.inputs, frame.step), frame.y[:, None]
        if self.complete and not frame.gaps:
            reading = self.complete._replace(y=y)
        else:
            reading = read(y, self._noise(frame.inputs, frame.step))
        inputs = frame.inputs if self.observation.takes_inputs else frame.inputs[:1]
        refuge = prior.mean if particles is None else particles
        fields = Fields(prior.mean, prior.factor, *reading, inputs[:, None], refuge)
        problem = UpdateBatch(fields, (len(y), count), self.observation, self.angular, self.runner)
        log_weights = None if prior.alive is None else prior.alive.to(y.dtype).log()
        if self.dofs[0] is None and prior.dof is None:
            return Posed(problem, log_weights)
        problem, scale_weights = draw_scales(problem, self.dofs[0], prior.dof, random)
        return Posed(problem, scale_weights if log_weights is None else scale_weights + log_weights)

    def transitions(self, parents: Parents, inputs: Tensor, step: int) -> list[Transition]:
        return [self._prior(parents.particles, inputs, step)]

    def draw(
        self,
        before: tuple[Tensor, Tensor] | None,
        inputs: Tensor,
        step: int,
        batch: int,
        random: Random,
    ) -> tuple[Tensor, Tensor, Tensor]:
        def noise(root: Tensor, dof: Tensor | None) -> Tensor:
            draws = times(as_matrix(root, 2), random.normal(batch, 1, root.shape[-1]))
            return (
                draws if dof is None else draws * student_scale(dof, batch, random)[:, None, None]
            )

        prior = self._prior(before[0][:, None] if before else None, inputs, step)
        x = wrap(prior.mean + noise(prior.factor, prior.dof), self.angular_states)
        y, alive = self._apply(self.observation, _finite, x, inputs)
        alive = alive if prior.alive is None else alive & prior.alive
        self.checks.require(alive[:, 0], step, "the model returned NaN or infinity.")
        y = wrap(y + noise(self._noise(inputs, step), self.dofs[0]), self.angular)
        return x[:, 0], y[:, 0], torch.zeros_like(alive[:, 0], dtype=torch.long)

    @torch.no_grad()
    def inspect(self, y: Tensor, inputs: Tensor, derivatives: bool) -> None:
        if inputs.shape[2] and not any(function.takes_inputs for function in self.functions):
            warnings.warn(
                "inputs were given, but no function of the model takes them.", stacklevel=2
            )
        spread = self.initial_root.square().sum(1).sqrt()
        if derivatives:
            steps = torch.where(spread > 0, spread.clamp_max(1), 1)
            check_jacobian(self.observation, self.mean, steps, self.example[1])
        warn_if_coarse("the initial mean", self.mean, spread)
        if len(y):
            noise = as_matrix(self._noise(inputs[0], 0), 2).square().sum(-1).sqrt()[:, 0]
            self.checks.pending.clear()  # the step itself will check R, under its own number
            warn_if_coarse("the observations", _typical(y), noise)


def _evaluate(function: UserFunction, x: Tensor, inputs: Tensor) -> tuple[Tensor]:
    return (function.rows(x, inputs),)


def _finite(values: Tensor) -> tuple[Tensor, Tensor]:
    values = values.reshape(len(values), -1)
    alive = finite(values.sum(1))
    return choose(alive, values, 0), alive


def _typical(y: Tensor) -> Tensor:
    """Return the median over time, without NaN. ``nanmedian`` is not deterministic on CUDA."""
    middle = ((~y.isnan()).sum(0, keepdim=True) - 1).clamp_min(0) // 2
    return y.sort(0).values.gather(0, middle)[0]


def _within(name: str, indices: tuple[int, ...], size: int) -> tuple[int, ...]:
    if any(not -size <= index < size for index in indices):
        raise ValueError(f"{name} is {indices}, but there are only {size} component(s).")
    return tuple(sorted({index % size for index in indices}))
