"""Between the flat, batched tensors that the driver works on, and a caller's states and results."""

from collections.abc import Collection
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..numerics.precision import full_precision
from ..numerics.tensors import Columns, tensors_in
from ..observers.alarms import Alarms
from ..statespace.bound_model import BoundModel
from .diagnostics import defer_fields
from .result import FilterResult
from .state import FilterState

_IN_STATES = frozenset(field.name for field in fields(FilterState))
_IN_RESULTS = frozenset(field.name for field in fields(FilterResult))
RESERVED = (
    _IN_STATES | _IN_RESULTS | {*Alarms.diagnostics}
)  # names that no other diagnostic can have


def flat_carried(tree: Any, path: tuple[Any, ...] = ("carried",)) -> Columns:
    """Return the tensors in a user's carried state, each under its path in the tree."""
    if isinstance(tree, Tensor):
        return {path: tree}
    named = type(tree) is dict and all(isinstance(key, str) for key in tree)
    if not (named or type(tree) in (tuple, list)) or not tree:
        raise TypeError(
            "A carried state must be a tensor, or plain tuples and dicts of tensors with strings "
            f"for keys, and none of them empty. At {path} it has {tree!r}."
        )
    parts = tree.items() if named else enumerate(tree)
    return {k: v for key, part in parts for k, v in flat_carried(part, (*path, key)).items()}


def carried_in(named: Columns, path: tuple[Any, ...] = ("carried",)) -> Any:
    """Return the tree that ``flat_carried`` took apart; None if there is none."""
    if path in named:
        return named[path]
    depth = len(path)
    keys = [k[depth] for k in named if isinstance(k, tuple) and k[:depth] == path]
    parts = {key: carried_in(named, (*path, key)) for key in dict.fromkeys(keys)}
    return (tuple(parts[k] for k in sorted(parts)) if 0 in parts else parts) or None


def state_of(named: Columns, step: int, bound: BoundModel) -> FilterState:
    """Return the state that holds all that a step has carried and reported."""
    known: dict[str, Any] = {name: v for name, v in named.items() if name in _IN_STATES}
    diagnostics = {k: v for k, v in named.items() if k not in known and isinstance(k, str)}
    if len(known) + len(diagnostics) < len(named):
        known["carried"] = carried_in(named)
    if (
        waits := "mean" not in known and "ancestors" in known
    ):  # moments are left until they are read
        known |= {"mean": None, "covariance": ...}
    elif "mean" not in known:
        known |= bound.summary(bound.cloud(named), named["log_weights"].exp())
    if "log_likelihood_error" not in known:
        known["log_likelihood_error"] = torch.full_like(known["ess"], torch.nan)
    known |= {"angular": bound.space.curved} if bound.space.flat else {"manifold": bound.space}
    known["marginalised"] = bound.cloud(named).marginalised
    known.setdefault("covariance", None)
    state = FilterState(step, diagnostics=diagnostics, **known)
    return _with_moments(state, bound) if waits else state


def _with_moments(state: FilterState, bound: BoundModel) -> FilterState:
    """Have a state work out its moments when they are read. The mean alone is far cheaper."""
    cloud, log_weights = bound.cloud(vars(state)), state.log_weights

    def moments(both: bool) -> Columns:
        batched = log_weights.ndim > 1
        with full_precision(log_weights.device), torch.enable_grad():
            own, weights = (
                cloud.apply(lambda x: x if batched else x[None]),
                torch.atleast_2d(log_weights).exp(),
            )
            found = (
                bound.summary(own, weights)
                if both
                else {"mean": bound.space.mean(own.particles, weights)}
            )
            return {name: value if batched else value[0] for name, value in found.items()}

    defer_fields(state, ["mean"], partial(moments, False))
    defer_fields(state, ["covariance"], partial(moments, True))
    return state


class StateForm:
    """Makes the states that ``state_of`` would, from what has the same names as an example.

    The caller is to give them the fields that come ``later``.
    """

    def __init__(self, named: Columns, bound: BoundModel, later: Collection[str]) -> None:
        example, self.bound = state_of(named, 0, bound), bound
        self.fields = [name for name in named if name in _IN_STATES]
        self.diagnostics = list(example.diagnostics)
        self.rest = {
            k: v
            for k, v in vars(example).items()
            if k not in (*named, "diagnostics") and k[0] != "_"
        }
        self.waits = "mean" not in vars(example)
        self.is_plain = not tensors_in({k: v for k, v in self.rest.items() if k not in later}) and (
            self.waits or "covariance" in named
        )

    def __call__(self, named: Columns, step: int) -> FilterState:
        if not self.is_plain:
            return state_of(named, step, self.bound)
        state = object.__new__(FilterState)
        vars(state).update(
            self.rest, step=step, diagnostics={k: named[k] for k in self.diagnostics}
        )
        vars(state).update({name: named[name] for name in self.fields})
        return _with_moments(state, self.bound) if self.waits else state


def tensors_of(state: FilterState) -> Columns:
    """Return a state's tensors under the names that ``state_of`` took them by. Some may be None."""
    return vars(state) if state.carried is None else vars(state) | flat_carried(state.carried)


def form_of(state: FilterState) -> Any:
    """Return what two states must share, beside their shapes, to serve one compiled step."""
    return state.marginalised, state.modes is None, state.ancestors is None, state.manifold


def as_given(state: FilterState, batched: bool) -> FilterState:
    """Return a batched state with its batch axis only if the caller's data had one."""
    return state if batched else state.apply(lambda tensor: tensor[0])


def converted(state: FilterState, like: Tensor, shape: tuple[int, ...], user: str) -> FilterState:
    """Return a caller's state with a batch axis, and the dtype and device of ``like``.

    Args:
        state: The caller's state.
        like: A tensor of the model.
        shape: The shape ``([B], N, d)`` that its particles must have.
        user: Words for what needs that shape, for the error message.
    """
    if state.particles.shape != shape:
        raise ValueError(
            f"state has particles of shape {tuple(state.particles.shape)}, but {user} need {shape}."
        )

    def convert(tensor: Tensor) -> Tensor:
        tensor = tensor.to(like if tensor.is_floating_point() else like.device)
        tensor = tensor.clone() if tensor.is_inference() else tensor
        return tensor if len(shape) > 2 else tensor[None]

    return state.apply(convert)


def result_of(last: FilterState | None, columns: Columns, batched: bool = True) -> FilterResult:
    """Return the result of a run, given its last state and its columns ``(T, B, ...)``."""
    total = last.log_likelihood if last else columns["log_likelihoods"].sum(0)
    if not batched:
        total, columns = total[0], {name: column[:, 0] for name, column in columns.items()}
    known: dict[str, Any] = {name: v for name, v in columns.items() if name in _IN_RESULTS}
    diagnostics = {k: v for k, v in columns.items() if k not in known and isinstance(k, str)}
    known = {"mean": None, "covariance": None} | known
    state = last and as_given(last, batched)
    known["log_likelihood_error"] = state.log_likelihood_error if state else torch.zeros_like(total)
    return FilterResult(log_likelihood=total, diagnostics=diagnostics, state=state, **known)
