"""What every kind of model does: read data, simulate, and hold its numbers."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..inspection.packing import Key
from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.internals import registries
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from .bound_model import BoundModel
from .cloud import Cloud
from .conversion import to_tensor
from .episodes import WHOLE, Episodes
from .holder import Holder
from .inputs import Inputs, each_step, prepare_inputs
from .observations import Series, refuse_used_blanks


def admit(bound: BoundModel, series: Series) -> None:
    """Refuse data that a bound model cannot take."""
    series.require_shape(bound.shape)
    bound.admit(series)
    if series.blanks:
        refuse_used_blanks(bound, series)


class Model(Holder):
    """What a filter needs of a model. ``_version`` is the format of its ``state_dict``."""

    _version = 2
    _settings = frozenset(
        "initial_mean initial_cov transition_cov observation_cov transition_dof observation_dof "
        "initial_probs transition_probs".split()
    )

    @property
    def like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        raise NotImplementedError

    def bind(
        self, inputs: Inputs, runner: Runner, series: Series | None = None, initial: Any = None
    ) -> BoundModel:
        """Check and factorise the model for one run: on a series, or a simulation."""
        raise NotImplementedError

    def follow(self, y: Any, inputs: Any, online: bool) -> None:
        """Take the dtype of the data, if the model names none."""

    def prepare(
        self,
        y: Any,
        inputs: Any,
        runner: Runner,
        *,
        first_step: int = 0,
        online: bool = False,
        initial: Any = None,
        episodes: Episodes = WHOLE,
    ) -> tuple[Series, BoundModel]:
        """Read a user's data, and bind the model to it.

        Three axes or more are read as having a batch axis, unless the model shows otherwise.
        """
        y = to_tensor("observations", y, self.like)
        read = partial(Series.of, y, inputs, first_step, online, episodes=episodes)

        def bound_to(series: Series) -> tuple[Series, BoundModel]:
            return series, self.bind(series.inputs, runner, series, initial)

        batched, series = y.ndim + online >= 3, None
        try:
            series, bound = bound_to(series := read(batched))
        except ValueError as fault:
            found = None
            with suppress(ValueError):
                found = bound_to(read(False)) if batched else None
            if not (found and found[1].shape == found[0].row and (series or found[1].knows_shape)):
                raise fault
            series, bound = found
        if series.batched and y.shape[not online :] == bound.shape:
            series, bound = bound_to(read(False))
        if online and not y.ndim and math.prod(bound.shape) > 1 and y.isnan():
            whole = y.expand(bound.shape)  # a lone NaN stands for a whole missing reading
            series, bound = bound_to(Series.of(whole, inputs, first_step, online, False, episodes))
        bound.resets = Key.RESET in series.marks
        admit(bound, series)
        return series, bound

    def simulate(
        self,
        steps: int,
        batch_size: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw states ``(T, [B], d)`` and observations ``(T, [B], ...)``, without gradients.

        The first observation is of the initial state.
        """
        states, observations, _ = self._simulate(steps, batch_size, inputs, generator)
        return states, observations

    @torch.no_grad()
    def _simulate(
        self, steps: int, batch_size: int | None, inputs: Any, generator: torch.Generator | None
    ) -> tuple[Tensor, ...]:
        steps = require_count("steps", steps, 0)
        batch = 1 if batch_size is None else require_count("batch_size", batch_size)
        with full_precision(self.like.device):
            inputs = prepare_inputs(inputs, steps, batch_size, self.like)
            bound, random = self.bind(inputs, Runner()), Random.like(self.like, generator)
            if not bound.knows_shape:
                raise ValueError(
                    "observation_log_prob gives no way to draw observations. To simulate, pass an "
                    "observation= that returns a Distribution."
                )
            now: Cloud | None = None
            states = self.like.new_empty(steps, batch, bound.size)
            observations = self.like.new_empty(steps, batch, math.prod(bound.shape))
            modes = torch.zeros(steps, batch, dtype=torch.long, device=self.like.device)
            for t, given in enumerate(each_step(inputs, steps)):
                now, y, _ = bound.draw(now, given, t, (batch, 1), random)
                states[t], observations[t] = now.particles[:, 0], y[:, 0]
                modes[t] = 0 if now.modes is None else now.modes[:, 0]
            bound.checks.settle()
        observations = observations.view(steps, batch, *bound.shape)
        return tuple(x[:, 0] if batch_size is None else x for x in (states, observations, modes))

    def __setattr__(self, name: str, value: Any) -> None:
        """Any of the model's numbers can be replaced by whatever its constructor would take."""
        held = registries(self)
        if name not in self._settings:
            return super().__setattr__(name, value)
        like = self.like if any(name in part for part in held) else None
        if like is None or (isinstance(value, Tensor) and name in held[1]):
            return super().__setattr__(name, value)
        value = value if value is None or callable(value) else to_tensor(name, value, like)
        if isinstance(value, nn.Parameter) and name in held[0]:
            return super().__setattr__(name, value)
        delattr(self, name)
        return self._store(name, value, like)

    def _store(self, name: str, value: Any, like: Tensor) -> None:
        if value is None or callable(value) or isinstance(value, nn.Parameter):
            setattr(self, name, value)
        elif isinstance(value, Tensor) and value.requires_grad:
            self.register_buffer(name, value)
        else:  # a copy, so that loading a state_dict cannot write to the caller's tensor
            self.register_buffer(name, to_tensor(name, value, like).clone())

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        if metadata.get("version", 1) > self._version:
            raise ValueError(
                f"This state_dict has format {metadata['version']}, and this release reads up to "
                f"{self._version}. Upgrade torchflow."
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)
