"""A Markov chain over modes, each a model of its own: draw the mode, then flow."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..inspection.user_function import UserFunction
from ..kernels import Runner
from ..numerics.randomness import Random
from ..numerics.tensors import has_values, pick
from ..update.linear import approximate_evidence
from ..update.whitened import Fields
from .bound_model import BoundModel, BoundStateSpaceModel, Parents, Posed
from .covariances import as_matrix
from .model import Model, StateSpaceModel
from .observations import Frame, to_tensor
from .transition import Transition

_UNINFORMED_SHARE = 0.1  # of modes are drawn from the chain alone


class SwitchingModel(Model):
    """At each step the mode moves along a Markov chain, and that mode's model moves and observes.

    Args:
        modes: Models with the same state and observation sizes, and the same angles.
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

    def log_chances(self) -> tuple[Tensor, Tensor]:
        """Return the logs of the initial and transition probabilities, checked."""
        logs = []
        for axes, name in enumerate(("initial_probs", "transition_probs"), 1):
            value, shape = getattr(self, name), (len(self.modes),) * axes
            value = to_tensor(name, value() if callable(value) else value, self.like)
            if value.shape != shape:
                raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {shape}.")
            valid = (value >= 0).all() & ((value.sum(-1) - 1).abs() < 1e-4).all()
            if has_values(value) and not valid:
                raise ValueError(f"{name} must not be negative, and each row must sum to 1.")
            logs.append(torch.where(value > 0, value.clamp_min(1e-30).log(), -torch.inf))
        return logs[0], logs[1]

    def bind(self, inputs: Tensor, runner: Runner) -> BoundModel:
        return BoundSwitchingModel(self, inputs, runner)

    def simulate_with_modes(
        self,
        steps: int,
        batch_size: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, ...]:
        """Return what ``simulate`` does, and the modes ``(T, [B])``."""
        return self._simulate(steps, batch_size, inputs, generator)


class BoundSwitchingModel:
    """The modes' models, bound and merged. A particle's mode travels as the last of its inputs."""

    def __init__(self, model: SwitchingModel, inputs: Tensor, runner: Runner) -> None:
        self.members = members = [
            BoundStateSpaceModel(mode, inputs, runner) for mode in model.modes
        ]
        kinds = {(s.dimension, s.width, s.angular_states, s.angular, s.mean.dtype) for s in members}
        if len(kinds) > 1:
            raise ValueError(f"All modes need the same sizes, angles and dtype; got {kinds}.")
        first = members[0]
        self.dimension, self.width, self.modes = first.dimension, first.width, len(members)
        self.angular_states, self.checks = first.angular_states, first.checks
        for bound in members:
            bound.checks = self.checks
        self.initial, self.chain = model.log_chances()
        self.tensors = [self.initial, self.chain, *(t for s in members for t in s.tensors)]
        example = torch.cat([first.example[1], first.mean.new_zeros(1)])
        self.observation = UserFunction("observation", self._observe, first.mean, example)

    def _observe(self, x: Tensor, inputs: Tensor) -> Tensor:
        outputs = [  # a mode that is not in force must not leak NaN into derivatives
            bound.observation(torch.where(inputs[-1] == index, x, x.detach()), inputs[:-1])
            for index, bound in enumerate(self.members)
        ]
        return pick([output.reshape(-1) for output in outputs], inputs[-1])

    def pose(self, parents: Parents | None, frame: Frame, count: int, random: Random) -> Posed:
        options = [bound.pose(parents, frame, count, random) for bound in self.members]
        problems, shape = [option.problem for option in options], (len(frame.y), count)
        prior = self.initial.expand(*shape, -1) if parents is None else self.chain[parents.modes]
        zero = prior.new_zeros(shape)
        extra = torch.stack([zero if o.log_weights is None else o.log_weights for o in options], -1)
        with torch.no_grad():
            evidence = torch.stack([approximate_evidence(problem) for problem in problems], -1)
            informed = (prior + extra + evidence).softmax(-1).nan_to_num(0)
            log_chances = torch.lerp(informed, prior.exp(), _UNINFORMED_SHARE).log().log_softmax(-1)
            modes = random.categorical(log_chances)
        log_weights = (prior + extra - log_chances.detach()).gather(-1, modes[..., None])[..., 0]
        if len({problem.fields.whitener.ndim for problem in problems}) > 1:
            problems = [p.with_fields(whitener=as_matrix(p.fields.whitener, 2)) for p in problems]
        inputs = torch.cat(
            [frame.inputs[:, None].expand(*shape, -1), modes[..., None].to(zero)], -1
        )
        columns = zip(*(problem.fields for problem in problems), strict=True)
        fields = Fields(*(pick(column, modes) for column in columns))._replace(inputs=inputs)
        return Posed(
            replace(problems[0], fields=fields, observation=self.observation), log_weights, modes
        )

    def transitions(self, parents: Parents, inputs: Tensor, step: int) -> list[Transition]:
        chances = self.chain[parents.modes].unbind(-1)
        return [
            replace(bound.transitions(parents, inputs, step)[0], log_chance=chance)
            for bound, chance in zip(self.members, chances, strict=True)
        ]

    def draw(
        self,
        before: tuple[Tensor, Tensor] | None,
        inputs: Tensor,
        step: int,
        batch: int,
        random: Random,
    ) -> tuple[Tensor, Tensor, Tensor]:
        modes = random.categorical(
            self.chain[before[1]] if before else self.initial.expand(batch, -1)
        )
        draws = [bound.draw(before, inputs, step, batch, random) for bound in self.members]
        return pick([d[0] for d in draws], modes), pick([d[1] for d in draws], modes), modes

    def inspect(self, y: Tensor, inputs: Tensor, derivatives: bool) -> None:
        functions = [function for bound in self.members for function in bound.functions]
        for bound in self.members:
            bound.functions = functions  # inputs are in use if any mode takes them
            bound.inspect(y, inputs, derivatives=True)
