"""A filter's options that may be left out: which are, what they became, and how they are stored."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

from torch import nn

from ..core.filter import Filter, with_model
from ..numerics.errors import require_choice, require_count
from ..proposals import Proposal
from ..proposals.flow.base import Flow
from ..statespace.bound_model import BoundModel
from ..statespace.conversion import component_numbers
from ..statespace.linearity import linear_states, obstacle_to_marginalising
from .settling import TEXTBOOK, basis_of, settled, states_to_jitter

_APPROXIMATE = {
    "linearised": "each particle is a Gaussian, across which the model is linearised",
    "shrunk": "slow states are spread out after resampling",
}


class SettlingFilter(Filter):
    """The base of ``ParticleFilter``. Setting an option names it, and None leaves it out.

    An option that is left out reads as the textbook's until a call has settled it. The choices are
    kept for as long as the properties of the model that they rest on.
    """

    proposal: Proposal
    num_particles: int = 100
    ess_threshold: float = 1.0
    lookahead: bool = False
    marginalise: Sequence[int] | str = ()
    regularise: str | bool = False
    _left_out: tuple[str, ...] = ()
    _jittered: tuple[int, ...] = ()
    _basis: Any = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in TEXTBOOK:
            others = [other for other in self._left_out if other != name]
            vars(self).update(_left_out=(*others, *[name] * (value is None)), _basis=None)
            value = TEXTBOOK[name] if value is None else _checked(name, value)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        """Give the call that builds this filter, with all that it has chosen so far."""
        unknown = () if self._basis else self._left_out
        own = {k: v for k, v in _arguments(self, skip=2).items() if k not in unknown}
        known = self.proposal.named or self._basis
        lines = [_call(self, ["model", *[_code(self.proposal)] * bool(known)], own)]
        if unknown and self._settles:
            lines.append(f"its first call settles {', '.join(unknown)}")
        if isinstance(self.regularise, str):
            lines.append(f"its likelihood is approximate: {_APPROXIMATE[self.regularise]}")
        return "\n".join([*lines, super().extra_repr()])

    def _exact(self, **preferred: Any) -> Self:
        """Return a twin that makes no choice which would bias its likelihood.

        It takes the ``preferred`` value of any option that was left out.
        """
        twin = with_model(self, self.model)
        twin._runner = self._runner.switched(self._runner.compiled)  # its work still counts
        for name, value in ({"regularise": False} | preferred).items():
            if name in self._left_out:
                setattr(twin, name, value)
        return twin

    @property
    def _settles(self) -> bool:
        return isinstance(self.proposal, Flow) or not self.proposal.named

    def _settle(self, bound: BoundModel, starting: bool, plain: bool) -> None:
        """Settle what was left out, unless the last choices hold, and apply them to the model."""
        basis: tuple[Any, ...] = "nothing to settle", None
        if (self._left_out and self._settles) or self.regularise:
            basis = basis_of(bound, plain)
        known = self._basis if starting or not self._basis else self._basis[:-1]  # but the start
        chosen: Any = self.marginalise if "marginalise" in self._left_out else ()
        holds = known and known == basis[: len(known)]
        if not holds or obstacle_to_marginalising(bound.submodels, chosen):
            self._choose(bound, plain)
            self._basis = basis
        if self.regularise == "linearised":
            _require_kernels(bound, self.marginalise)
            bound.marginalise(tuple(range(bound.size)), linearised=True)
        elif self.marginalise:
            bound.marginalise(linear_states(bound.submodels, self.marginalise))

    def _choose(self, bound: BoundModel, plain: bool) -> None:
        named = {name: getattr(self, name) for name in TEXTBOOK if name not in self._left_out}
        settles = self._left_out and self._settles
        chosen = settled(bound, named, plain) if settles else {**TEXTBOOK, **named}
        vars(self).update(chosen, _jittered=states_to_jitter(bound, chosen))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The choices go in the metadata, so that a ``state_dict`` still holds tensors alone."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._left_out and self._basis and hasattr(destination, "_metadata"):
            names = *TEXTBOOK, "_left_out", "_jittered", "_basis"
            destination._metadata[prefix[:-1]]["choices"] = {k: getattr(self, k) for k in names}

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        stored = metadata.get("choices", {})
        named = [name for name in TEXTBOOK if name not in self._left_out]
        alike = stored and set(stored["_left_out"]) == set(self._left_out)
        if alike and all(stored[name] == getattr(self, name) for name in named):
            vars(self).update(stored)
        super()._load_from_state_dict(state, prefix, metadata, *rest)


def _checked(name: str, value: Any) -> Any:
    if name == "num_particles":
        return require_count(name, value)
    if name == "regularise" and value is not False:
        require_choice(name, value, tuple(_APPROXIMATE))
    if name == "marginalise" and isinstance(value, str):
        require_choice(name, value, ("auto",))
    elif name == "marginalise":
        return component_numbers(name, value)
    return value


def _require_kernels(bound: BoundModel, marginalise: Any) -> None:
    if marginalise:
        raise ValueError("regularise='linearised' carries every state. Leave out marginalise.")
    gaussian = not bound.modes and bound.submodels[0].gaussian_dynamics.gaussian_functions()
    if not (gaussian and bound.traits(starting=False).differentiable):
        raise ValueError(
            "regularise='linearised' needs Gaussian dynamics, no modes, and a sensor that can be "
            "differentiated. Use 'shrunk'."
        )


def _arguments(module: nn.Module, skip: int = 0) -> dict[str, Any]:
    """Return the arguments of one of our modules that are not at their defaults."""
    own = next(c for c in type(module).__mro__ if c.__module__.startswith("torchflow."))
    parameters = [*inspect.signature(own).parameters.values()][skip:]
    values = {each: getattr(module, each.name, each.default) for each in parameters}
    return {each.name: value for each, value in values.items() if value != each.default}


def _call(module: nn.Module, first: list[str], named: dict[str, Any]) -> str:
    rest = [f"{k}={getattr(v, '__name__', None) or repr(v)}" for k, v in named.items()]
    return f"{type(module).__name__}({', '.join(first + rest)})"


def _code(proposal: Proposal) -> str:
    """Return the expression that builds a proposal; only a name, if it holds the user's code."""
    ours = type(proposal).__module__.startswith("torchflow.") and not proposal.is_users
    return _call(proposal, [], _arguments(proposal)) if ours else "proposal"
