"""A Markov chain over modes, each a model of its own: draw the mode, then flow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..inspection.packing import Given
from ..kernels import Runner
from ..numerics.collectives import take, total
from ..numerics.gradients import gradient_only
from ..numerics.guards import Checks
from ..numerics.randomness import Random
from ..numerics.tensors import has_values, pick
from ..spaces.base import Space
from ..update.density import IMPOSSIBLE
from ..update.linear import approximate_evidence
from ..update.model_traits import ModelTraits
from .base_model import Model
from .bound_model import BoundModel, PreparedUpdate
from .bound_state_space import BoundStateSpaceModel
from .cloud import Cloud
from .constants import Constants, Setting
from .function_cache import FunctionCache
from .inputs import Inputs
from .laws.base import Density
from .mode_merging import merged
from .model import StateSpaceModel
from .observations import Frame, Series

_UNINFORMED_SHARE = 0.1  # of modes are drawn from the chain alone


class SwitchingModel(Model):
    """At each step the mode moves along a Markov chain, and that mode's model moves and observes.

    Args:
        modes: Models with the same state and observation sizes, and the same spaces.
        transition_probs: Entry (i, j) is the probability of mode j after mode i. It may be a
            module of no arguments, such as a softmax of parameters.
        initial_probs: The first mode's probabilities; uniform by default.
    """

    transition_probs: Any
    initial_probs: Any

    def __init__(
        self, modes: Sequence[StateSpaceModel], transition_probs: Any, initial_probs: Any = None
    ) -> None:
        super().__init__()
        if not len(modes) or not all(isinstance(mode, StateSpaceModel) for mode in modes):
            raise TypeError("modes must be a list of one or more StateSpaceModel.")
        self.modes = nn.ModuleList(modes)
        if initial_probs is None:
            initial_probs = [1 / len(modes)] * len(modes)
        self._store("transition_probs", transition_probs, self.like)
        self._store("initial_probs", initial_probs, self.like)
        self.log_chances()

    @property
    def like(self) -> Tensor:
        return cast(StateSpaceModel, self.modes[0]).like

    def log_chances(self) -> list[Constants]:
        """Return the logs of the initial and transition probabilities, checked."""
        logs = []
        for axes, name in enumerate(("initial_probs", "transition_probs"), 1):
            setting, shape = Setting.of(self, name, self.like), (len(self.modes),) * axes
            if (value := setting()).shape != shape:
                raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {shape}.")
            found, valid = _logs(value)
            if has_values(value) and not valid:
                raise ValueError(f"{name} must not be negative, and each row must sum to 1.")
            logs.append(Constants([found], setting, _logs))
        return logs

    def bind(
        self, inputs: Inputs, runner: Runner, series: Series | None = None, initial: Any = None
    ) -> BoundModel:
        return BoundSwitchingModel(self, inputs, runner, series, initial)

    def simulate_with_modes(
        self,
        steps: int,
        batch_size: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, ...]:
        """Draw states ``(T, [B], d)``, observations ``(T, [B], ...)`` and modes ``(T, [B])``."""
        return self._simulate(steps, batch_size, inputs, generator)


def _logs(chances: Tensor) -> tuple[Tensor, Tensor]:
    valid = (chances >= 0).all() & ((chances.sum(-1) - 1).abs() < 1e-4).all()
    return torch.where(chances > 0, chances.clamp_min(1e-30).log(), -torch.inf), valid


def _observed_in(bound: BoundStateSpaceModel) -> Space:
    """Return the space that all modes must agree on. A law of angles may stand beside others."""
    return bound.sensor.space if bound.observation_space.flat else bound.observation_space


class BoundSwitchingModel(BoundModel):
    """The modes' models, bound. Each step prepares all their updates, and draws among them."""

    def __init__(
        self,
        model: SwitchingModel,
        inputs: Inputs,
        runner: Runner,
        series: Series | None,
        initial: Any,
    ) -> None:
        self.checks = Checks()
        self._submodels = submodels = [
            BoundStateSpaceModel(mode, inputs, runner, series, initial, self.checks)
            for mode in model.modes
        ]
        kinds = {
            (s.size, s.shape, s.space, _observed_in(s), s.start.state.dtype) for s in submodels
        }
        if len(kinds) > 1:
            raise ValueError(
                f"All modes need the same sizes, angles, spaces and dtype; got {kinds}."
            )
        first, self.modes = submodels[0], len(submodels)
        self.size, self.dimension, self.space = first.size, first.dimension, first.space
        self.observation_space = first.observation_space
        self.shape, self.support = first.shape, first.support
        self.knows_shape = any(bound.knows_shape for bound in submodels)
        self._logs = model.log_chances()
        self.cache = FunctionCache(model, first.cache.inputs, runner, self.checks)

    @property
    def submodels(self) -> list[Any]:
        return self._submodels

    @property
    def initial(self) -> Tensor:
        """The log probability of each first mode."""
        return self._logs[0].values[0]

    @property
    def chain(self) -> Tensor:
        """Entry (i, j) is the log probability of mode j after mode i."""
        return self._logs[1].values[0]

    @property
    def constants(self) -> list[Constants]:
        return [*self._logs, *(each for bound in self.submodels for each in bound.constants)]

    @property
    def starting(self) -> list[Tensor]:
        return [self.initial, *(tensor for bound in self.submodels for tensor in bound.starting)]

    @property
    def lasting(self) -> list[Tensor]:
        return [self.chain, *(tensor for bound in self.submodels for tensor in bound.lasting)]

    def traits(self, starting: bool) -> ModelTraits:
        traits = ModelTraits.of_all([bound.traits(starting) for bound in self.submodels])
        alike = len({(s.sensor.kind, s.sensor.function.width) for s in self.submodels}) == 1
        return traits if alike else traits._replace(squares=False, linear=False)

    def summary(self, cloud: Cloud, weights: Tensor) -> dict[str, Tensor]:
        assert cloud.modes is not None
        each = cloud.modes[..., None] == torch.arange(self.modes, device=weights.device)
        probabilities = total(weights[..., None] * each)
        return super().summary(cloud, weights) | {"mode_probabilities": probabilities}

    def admit(self, series: Series) -> None:
        for bound in self.submodels:
            bound.admit(series)

    def log_chances(self, parents: Cloud | None, shape: tuple[int, int]) -> Tensor:
        return self.initial.expand(*shape, -1) if parents is None else self.chain[parents.modes]

    def prepare_update(
        self, parents: Cloud | None, frame: Frame, count: int, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        options = [
            bound.prepare_update(parents, frame, count, random, steer) for bound in self.submodels
        ]
        problems, shape = [option.problem for option in options], (len(frame.y), count)
        prior = self.log_chances(parents, shape)
        zero = prior.new_zeros(shape)
        extra = torch.stack([zero if o.log_weights is None else o.log_weights for o in options], -1)
        with torch.no_grad():
            evidence = torch.stack([approximate_evidence(problem) for problem in problems], -1)
            informed = (prior + extra + evidence).softmax(-1).nan_to_num(0)
            log_chances = torch.lerp(informed, prior.exp(), _UNINFORMED_SHARE).log().log_softmax(-1)
            modes = random.categorical(log_chances)
        log_weights = (prior + extra - log_chances.detach()).gather(-1, modes[..., None])[..., 0]
        problem, given = merged(options, modes, self.cache, first=parents is None)
        parts = [option.marginals for option in options if option.marginals]

        def marginals(states: Tensor, sources: Tensor | None = None) -> list[Tensor]:
            own = modes if sources is None else take(modes, sources)
            return [pick(x, own) for x in zip(*(p(states, sources) for p in parts), strict=True)]

        whole = len(parts) == len(options)
        needs_proposal = any(option.needs_proposal for option in options)
        rest = marginals if whole else None, self.marginalised, needs_proposal
        return PreparedUpdate(problem, given, log_weights, modes, *rest)

    def chosen(self, parents: Cloud | None, gains: list[Tensor], random: Random) -> list[Tensor]:
        """Draw each particle's mode, given the log weight ``(B, N)`` that it gains in each.

        Return the modes, and the log of the gains' mean over the chain, which is the new weight.
        """
        logs = torch.stack(gains, -1) + self.log_chances(parents, gains[0].shape)  # type: ignore[arg-type]
        possible = logs > -torch.inf  # false for NaN too
        logs = torch.where(possible, logs, IMPOSSIBLE)
        modes, gain = random.categorical(logs.detach()), logs.logsumexp(-1)
        gain = gain.detach() + gradient_only(logs.gather(-1, modes[..., None])[..., 0])
        return [modes, torch.where(possible.any(-1), gain, -torch.inf)]

    def transitions(self, parents: Cloud, inputs: Given, step: int) -> list[Density]:
        chances = self.chain[parents.modes].unbind(-1)
        return [
            replace(bound.transitions(parents, inputs, step)[0], log_chance=chance)
            for bound, chance in zip(self.submodels, chances, strict=True)
        ]

    def draw(
        self, parents: Cloud | None, inputs: Given, step: int, shape: Any, random: Random
    ) -> tuple[Cloud, Tensor, Tensor]:
        modes = random.categorical(chances := self.log_chances(parents, shape))
        draws = [bound.draw(parents, inputs, step, shape, random) for bound in self.submodels]
        clouds, y, scores = zip(*draws, strict=True)
        score = pick(scores, modes) + gradient_only(chances.gather(2, modes[..., None])[..., 0])
        return (
            Cloud(pick([cloud.particles for cloud in clouds], modes), modes),
            pick(y, modes),
            score,
        )

    def inspect(self, series: Series, derivatives: bool) -> None:
        functions = self.functions
        for bound in self.submodels:
            bound.cache.functions = functions  # inputs are in use if any mode takes them
            bound.inspect(series, derivatives=True)
