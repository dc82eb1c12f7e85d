"""The description of a system. It knows nothing of particles."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..inspection.family import take_apart
from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.internals import registries
from ..numerics.tensors import has_values
from ..spaces.flat import EUCLIDEAN
from .base_model import Model
from .bound_model import BoundModel
from .bound_state_space import BoundStateSpaceModel
from .conversion import component_numbers, to_tensor
from .covariances import factorise, without_zeros
from .holder import NAME
from .inputs import Inputs
from .laws.entry import initial_factor
from .laws.start import StoredDistribution
from .model_spaces import named_space, require_points, require_tangent, space_of
from .observations import Series


class StateSpaceModel(Model):
    """x[t] = f(x[t-1], u[t]) + N(0, Q) and y[t] = h(x[t], u[t]) + N(0, R), with x[0] ~ N(m, P).

    Each of the three may be any other law instead. Functions take one state of shape ``(d,)``, and
    the step's inputs if they have a further argument. A covariance is a variance, a vector of
    variances, a matrix or a ``LearnableCovariance``. A subclass may define any of these as methods
    or attributes.

    Args:
        initial_mean: m; or one for each sequence, shape ``(B, d)``.
        initial_cov: P; may be singular.
        initial: In place of those two, a ``Distribution`` of shape ``([B], d)``, a function that
            returns one, or particles.
        transition: f; or a function that returns a ``Distribution``.
        transition_cov: Q; may be singular, or a function of ``(x, u)``.
        transition_noise: In place of Q, the length of the standard normal vector that f gets as
            its argument ``noise``.
        observation: h, of any shape; or a function that returns a ``Distribution``.
        observation_cov: R; may have variances of zero if all is marginalised, or be a function
            of ``(u)`` or of ``(x, u)``.
        observation_log_prob: In place of those two, log p(y | x) as a function of ``(y, x, [u])``.
        angular_states: Components of x that wrap at ±π.
        angular_observations: Components of y that wrap at ±π.
        observation_dof: Makes the noise Student-t, with R as its scale matrix.
        transition_dof: Likewise for Q.
        state_space: The manifold that x is on, from ``torchflow.spaces``. Then m and the values of
            f are points, P and Q are of the tangent, and noise moves a point by ``retract``.
        observation_space: Likewise for y, h and R.
    """

    initial_mean: Tensor
    initial_cov: Any
    initial: Any
    transition: Any
    transition_cov: Any
    transition_noise: Any
    observation: Any
    observation_cov: Any
    observation_log_prob: Any
    observation_dof: Any
    transition_dof: Any
    state_space: Any
    observation_space: Any
    _typed: dict[str, Tensor] | None = None  # its numbers in float64, as long as it names no dtype

    def __init__(
        self,
        *,
        initial_mean: Any = None,
        initial_cov: Any = None,
        initial: Any = None,
        transition: Callable[..., Any] | None = None,
        transition_cov: Any = None,
        transition_noise: int | None = None,
        observation: Callable[..., Any] | None = None,
        observation_cov: Any = None,
        observation_log_prob: Callable[..., Tensor] | None = None,
        angular_states: Sequence[int] = (),
        angular_observations: Sequence[int] = (),
        observation_dof: float | Tensor | None = None,
        transition_dof: float | Tensor | None = None,
        state_space: Any = None,
        observation_space: Any = None,
    ) -> None:
        super().__init__()
        parts = {
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "initial": StoredDistribution(initial)
            if isinstance(initial, Distribution)
            else initial,
            "transition": transition,
            "transition_cov": transition_cov,
            "transition_noise": transition_noise,
            "observation": observation,
            "observation_cov": observation_cov,
            "observation_log_prob": observation_log_prob,
        }
        whole = type(self) is StateSpaceModel  # a subclass may bring the rest
        _check_parts({name for name, value in parts.items() if value is not None}, whole)
        like = _common_type([*parts.values(), *_tensors_of(initial)])
        self.register_buffer("_like", like.new_empty(0), persistent=False)
        for name, value in parts.items():
            if name in _FUNCTIONS and not (value is None or callable(value)):
                raise TypeError(f"{name} must be a function of the state, such as lambda x: A @ x.")
            if name == "transition_noise" and value is not None:
                self.transition_noise = require_count(name, value)
            elif whole or value is not None:
                self._store(name, value, like)
        for name, dof in ("observation_dof", observation_dof), ("transition_dof", transition_dof):
            if dof is not None and not 0 < float(torch.as_tensor(dof).detach()) < math.inf:
                raise ValueError(f"{name} must be positive and finite, or None; got {dof}.")
            self._store(name, dof, like)
        self.angular_states = component_numbers("angular_states", angular_states)
        self.angular_observations = component_numbers("angular_observations", angular_observations)
        for what, space in ("state", state_space), ("observation", observation_space):
            if space is not None or not hasattr(self, f"{what}_space"):
                setattr(self, f"{what}_space", space)
            named_space(self, what)
        if whole and not any(
            isinstance(v, nn.Module) or hasattr(v, "dtype") for v in parts.values()
        ):
            wide, given = (
                like.double(),
                parts | {"observation_dof": observation_dof, "transition_dof": transition_dof},
            )
            numbers = {k: v for k, v in given.items() if k in registries(self)[1]}
            self._typed = {k: to_tensor(k, v, wide) for k, v in numbers.items()}
        if initial_mean is not None:
            self._check_constants()

    def follow(self, y: Any, inputs: Any, online: bool) -> None:
        if self._typed is None or (wanted := _dtype_of(y)) in (None, before := self.like.dtype):
            return
        typed = self._typed
        if any(not name.startswith(NAME) for name, _ in self.named_parameters()):
            self._typed = None
            return
        self._retype(wanted, typed)
        try:
            self.prepare(y, inputs, Runner(), online=online)
        except ValueError:  # its functions hold tensors of the other dtype, or the data are wrong
            self._retype(before, typed)
            with suppress(ValueError):
                self.prepare(y, inputs, Runner(), online=online)
                self._typed = None

    def _retype(self, dtype: Any, typed: dict[str, Tensor]) -> None:
        """Convert the buffers, from the numbers as they were typed if those still hold."""
        for name, value in list(registries(self)[1].items()):
            same = name in typed and torch.equal(typed[name].to(value), value)
            registries(self)[1][name] = (typed[name] if same else value).to(
                value.device, dtype, copy=True
            )

    def _apply(self, fn: Any, *arguments: Any, **options: Any) -> Any:
        """``float()``, ``double()`` and ``to(dtype)`` name a dtype."""
        if self._typed is not None:
            one, other = (fn(self.like.new_empty(0, dtype=d)).dtype for d in _DTYPES.values())
            if one == other:
                self._retype(one, self._typed)
                self._typed = None
        return super()._apply(fn, *arguments, **options)

    @property
    def like(self) -> Tensor:
        mean = getattr(self, "initial_mean", None)
        return cast(Tensor, self._like) if mean is None else mean

    def bind(
        self, inputs: Inputs, runner: Runner, series: Series | None = None, initial: Any = None
    ) -> BoundModel:
        return BoundStateSpaceModel(self, inputs, runner, series, initial)

    @torch.no_grad()
    def _check_constants(self) -> None:
        mean = self.initial_mean
        if not isinstance(mean, Tensor) or mean.ndim > 2 or not mean.numel():
            given = tuple(mean.shape) if isinstance(mean, Tensor) else type(mean).__name__
            raise ValueError(f"initial_mean must have shape (d,) or (batch, d), not {given}.")
        if has_values(mean) and not mean.isfinite().all():
            raise ValueError("initial_mean has entries that are not finite.")
        values, mean = registries(self)[1] | registries(self)[0], torch.atleast_2d(mean)
        space = EUCLIDEAN if self.state_space is None else space_of(self, "state", mean[0])
        require_points("initial_mean", mean, space)
        if (value := values.get("initial_cov")) is not None:
            initial_factor(value, mean, space)
        if (value := values.get("transition_cov")) is not None:
            require_tangent("transition_cov", value.shape, space)
            factorise("transition_cov", value, space.dimension or mean.shape[1], definite=False)
        value = values.get("observation_cov")  # a positive array may be the variances of pixels
        if value is not None and has_values(value) and (value.ndim < 2 or not (value > 0).all()):
            value = without_zeros(value)[0]
            factorise("observation_cov", value, len(value) if value.ndim else 1, definite=True)


_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_FUNCTIONS = "transition", "observation", "observation_log_prob"
_INSTEAD = {  # each argument, and the one that can take its place
    "initial_mean": "initial",
    "initial_cov": "initial",
    "transition_cov": "transition_noise",
    "observation": "observation_log_prob",
    "observation_cov": "observation_log_prob",
}


def _check_parts(given: set[str], whole: bool) -> None:
    for name, other in _INSTEAD.items():
        if name in given and other in given:
            raise ValueError(f"{other} takes the place of {name}. Remove one of them.")
    for name in ("initial_mean", "initial_cov", "transition", "observation") * whole:
        if name not in given and _INSTEAD.get(name) not in given:
            instead = f", or {_INSTEAD[name]}" if name in _INSTEAD else ""
            raise TypeError(f"StateSpaceModel needs the argument {name}{instead}.")


def _dtype_of(y: Any) -> torch.dtype | None:
    """Return the dtype of a tensor, an array or a data frame; None if it is neither of ours."""
    kind = np.asarray(y).dtype if hasattr(y, "to_numpy") else getattr(y, "dtype", "")
    return _DTYPES.get(str(kind).removeprefix("torch."))


def _tensors_of(initial: Any) -> list[Tensor]:
    """Return a start's tensors, which show its dtype and device."""
    try:
        initial = initial() if callable(initial) else initial
    except TypeError as error:
        raise TypeError(
            f"initial must be a function of no arguments: {error}. "
            "For a start that varies, pass initial= to the filter's call."
        ) from error
    return take_apart(initial)[1] if isinstance(initial, Distribution) else []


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
