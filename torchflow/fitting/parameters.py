"""Which of a model's tensors are fitted, and within what constraints."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from ..inference.coordinates import Coordinates
from ..inspection.dependence import leaves_of
from ..numerics.internals import base_of
from ..statespace.swapping import named_tensors

MOST_NUMBERS = 200
_WORDS = {"real": constraints.real, "positive": constraints.positive}
_VARIANCES = "initial_cov", "transition_cov", "observation_cov", "transition_dof", "observation_dof"


def coordinates_for(model: nn.Module, given: Mapping[str, Any] | None) -> Coordinates:
    """Return the coordinates of the parameters that are not frozen, and of the buffers named."""
    known, given = named_tensors(model), {} if given is None else given
    if not isinstance(given, Mapping):
        raise TypeError(
            "constraints must be a dict, such as {'sigma': 'positive', 'phi': (-1, 1)}."
        )
    if unknown := sorted(given.keys() - known.keys()):
        raise ValueError(
            f"constraints names {unknown}, which the model lacks. Its parameters and buffers "
            f"are {sorted(model.state_dict())}."
        )
    supports = {
        name: _support(name, given.get(name), tensor)
        for name, tensor in known.items()
        if (tensor.requires_grad if isinstance(tensor, nn.Parameter) else name in given)
    }
    if not supports:
        raise ValueError(
            "The model has nothing to fit. Give it an nn.Parameter or a LearnableCovariance, or "
            f"name one of its buffers in constraints: {sorted(model.state_dict())}."
        )
    try:
        coordinates = Coordinates(model, supports)
    except NotImplementedError as error:
        raise ValueError(f"constraints has a set that torch cannot map onto: {error}") from error
    for label, number in zip(coordinates.labels, coordinates.start.tolist(), strict=True):
        if not math.isfinite(number):
            raise ValueError(f"{label} must start inside its constraint, and not on the edge.")
    if (size := len(coordinates.start)) > MOST_NUMBERS:
        raise ValueError(
            f"fit takes up to {MOST_NUMBERS} free numbers, and the model has {size:,}. Freeze some "
            "with requires_grad_(False), or train it with an optimiser, as docs/training.md shows."
        )
    return coordinates


def require_following(model: nn.Module, bound: Any, fitted: list[Tensor]) -> None:
    """Refuse a bound model that reads a parameter which ``fit`` cannot move, or a copy of one."""
    known = named_tensors(model)
    owned, moving = {id(tensor) for tensor in (*known.values(), *fitted)}, {*map(id, fitted)}
    held = dict(model.named_buffers())
    held |= {
        f"A tensor that {f.name} reads, of shape {tuple(t.shape)},": t
        for f in bound.functions
        for t in f.wholes()
    }
    for name, tensor in held.items():
        whole = tensor if base_of(tensor) is None else base_of(tensor)  # a view follows its base
        if not whole.is_leaf and moving & {*map(id, leaves_of(whole))}:
            raise ValueError(
                f"{name} was computed once from a parameter, and would not follow it. Compute it "
                "inside a function, as in initial_cov=lambda: 1 / (1 - phi**2)."
            )
    for leaf in (leaf for t in bound.tensors if t.requires_grad for leaf in leaves_of(t)):
        if id(leaf) not in owned:
            raise ValueError(
                f"The model reads a parameter of shape {tuple(leaf.shape)} that is not its own. To "
                "fit it, give it a name, as in model.phi = phi. To hold it, call "
                "requires_grad_(False)."
            )


def _support(name: str, given: Any, value: Tensor) -> Constraint:
    if not (value.is_floating_point() and value.is_leaf):
        raise ValueError(f"{name} holds whole numbers, or is computed from other tensors.")
    if given is None:
        given = "positive" if name.rpartition(".")[2] in _VARIANCES else "real"
    square = name.endswith("_cov") and value.ndim > 1 and value.shape[-1] == value.shape[-2]
    support = _constraint(name, given)
    support = (
        constraints.positive_definite if support is constraints.positive and square else support
    )
    if value.ndim < support.event_dim or not torch.all(support.check(value.detach())):
        raise ValueError(f"{name} must start inside its constraint, {support}.")
    return support


def _constraint(name: str, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, str) and given in _WORDS:
        return _WORDS[given]
    if isinstance(given, tuple | list) and len(given) == 2:
        low = -math.inf if given[0] is None else float(given[0])
        high = math.inf if given[1] is None else float(given[1])
        if low < high == math.inf:
            return constraints.real if low == -math.inf else constraints.greater_than(low)
        if low < high:
            return (
                constraints.less_than(high) if low == -math.inf else constraints.interval(low, high)
            )
    raise ValueError(
        f"The constraint of {name} is {given!r}. Give 'positive', 'real', a pair (low, high), "
        "or one of torch.distributions.constraints."
    )
