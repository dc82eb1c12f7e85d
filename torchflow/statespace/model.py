"""The description of a system. It knows nothing of particles."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import has_values
from ..restorable import Restorable
from .bound_model import BoundModel, BoundStateSpaceModel
from .covariances import factorise
from .observations import prepare_inputs, to_tensor


class Model(Restorable):
    """What a filter needs of a model. ``_version`` is the format of its ``state_dict``."""

    _version = 1

    @property
    def like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        raise NotImplementedError

    def bind(self, inputs: Tensor, runner: Runner) -> BoundModel:
        """Check and factorise the model for one run, on inputs of shape ``(T, B, k)``."""
        raise NotImplementedError

    def simulate(
        self,
        steps: int,
        batch_size: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw states ``(T, [B], d)`` and observations ``(T, [B], m)``, without gradients.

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
            states = self.like.new_empty(steps, batch, bound.dimension)
            observations = self.like.new_empty(steps, batch, bound.width)
            modes = torch.zeros(steps, batch, dtype=torch.long, device=self.like.device)
            for t in range(steps):
                before = (states[t - 1], modes[t - 1]) if t else None
                states[t], observations[t], modes[t] = bound.draw(
                    before, inputs[t], t, batch, random
                )
            bound.checks.settle()
        return tuple(x[:, 0] if batch_size is None else x for x in (states, observations, modes))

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


class StateSpaceModel(Model):
    """x[t] = f(x[t-1], u[t]) + N(0, Q) and y[t] = h(x[t], u[t]) + N(0, R), with x[0] ~ N(m, P).

    Functions take one state of shape ``(d,)``, and the step's inputs if they have a second
    argument. A covariance is a variance, a vector of variances, a matrix or a
    ``LearnableCovariance``. A subclass may define any of these as methods or attributes.

    Args:
        initial_mean: m.
        initial_cov: P; may be singular.
        transition: f.
        transition_cov: Q; may be singular, or a function of ``(x, u)``.
        observation: h.
        observation_cov: R; may be a function of ``u``.
        angular_states: Components of x that wrap at ±π.
        angular_observations: Components of y that wrap at ±π.
        observation_dof: Makes the noise Student-t, with R as its scale matrix.
        transition_dof: Likewise for Q.
    """

    initial_mean: Tensor
    initial_cov: Any
    transition: Any
    transition_cov: Any
    observation: Any
    observation_cov: Any
    observation_dof: Any
    transition_dof: Any

    def __init__(
        self,
        *,
        initial_mean: Any = None,
        initial_cov: Any = None,
        transition: Callable[..., Tensor] | None = None,
        transition_cov: Any = None,
        observation: Callable[..., Tensor] | None = None,
        observation_cov: Any = None,
        angular_states: Sequence[int] = (),
        angular_observations: Sequence[int] = (),
        observation_dof: float | Tensor | None = None,
        transition_dof: float | Tensor | None = None,
    ) -> None:
        super().__init__()
        parts = {
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "transition": transition,
            "transition_cov": transition_cov,
            "observation": observation,
            "observation_cov": observation_cov,
        }
        like = _common_type(list(parts.values()))
        for name, value in parts.items():
            if value is None and type(self) is StateSpaceModel:
                raise TypeError(f"StateSpaceModel needs the argument {name}.")
            if value is None:
                continue
            if name in ("transition", "observation") and not callable(value):
                raise TypeError(f"{name} must be a function of the state, such as lambda x: A @ x.")
            self._store(name, value, like)
        for name, dof in ("observation_dof", observation_dof), ("transition_dof", transition_dof):
            if dof is not None and not 0 < float(torch.as_tensor(dof).detach()) < math.inf:
                raise ValueError(f"{name} must be positive and finite, or None; got {dof}.")
            self._store(name, dof, like)
        self.angular_states = _components("angular_states", angular_states)
        self.angular_observations = _components("angular_observations", angular_observations)
        if initial_mean is not None:
            self._check_constants()

    @property
    def like(self) -> Tensor:
        return self.initial_mean

    def bind(self, inputs: Tensor, runner: Runner) -> BoundModel:
        return BoundStateSpaceModel(self, inputs, runner)

    @torch.no_grad()
    def _check_constants(self) -> None:
        mean = self.initial_mean
        if not isinstance(mean, Tensor) or mean.ndim > 1 or not mean.numel():
            given = tuple(mean.shape) if isinstance(mean, Tensor) else type(mean).__name__
            raise ValueError(f"initial_mean must be a vector of shape (d,), not {given}.")
        if has_values(mean) and not mean.isfinite().all():
            raise ValueError("initial_mean has entries that are not finite.")
        values = {**self._buffers, **self._parameters}
        for name in "initial_cov", "transition_cov":
            if (value := values.get(name)) is not None:
                factorise(name, value, mean.numel(), definite=False)
        if (value := values.get("observation_cov")) is not None:
            factorise("observation_cov", value, len(value) if value.ndim else 1, definite=True)


def _common_type(parts: list[Any]) -> Tensor:
    """Choose a dtype and device: from parameters, else tensors, else arrays, else the default."""
    weights = [p for part in parts if isinstance(part, nn.Module) for p in part.parameters()]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    device = next((t.device for t in weights + tensors if t.device.type != "cpu"), "cpu")
    dtypes = [t.dtype for t in tensors + weights if t.is_floating_point()]
    if not dtypes and any(isinstance(p, np.ndarray) and p.dtype == np.float64 for p in parts):
        dtypes = [torch.float64]
    wide = torch.float64 in (dtypes or [torch.get_default_dtype()])
    return torch.empty((), dtype=torch.float64 if wide else torch.float32, device=device)


def _components(name: str, indices: Sequence[int]) -> tuple[int, ...]:
    listed = indices.tolist() if hasattr(indices, "tolist") else indices
    if not isinstance(listed, Sequence) or any(
        isinstance(index, bool) or not isinstance(index, Integral) for index in listed
    ):
        raise ValueError(f"{name} must list component numbers, such as (2,); got {indices!r}.")
    return tuple(int(index) for index in listed)
