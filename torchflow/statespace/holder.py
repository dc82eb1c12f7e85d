"""A module that counts, as its own, the modules which its functions close over."""

import copy
import warnings
from operator import is_
from types import FunctionType
from typing import Any, Self

from torch import nn

from ..inspection.closures import FUNCTIONS, Reach, copy_functions
from ..numerics.internals import registries
from ..restorable import Restorable

NAME = "closed_over"


class ClosedOver(nn.Module):
    """Holds modules and parameters under the names by which functions know them."""

    def __init__(self, found: dict[str, Any]) -> None:
        super().__init__()
        self._found = found
        for name, value in found.items():
            setattr(self, name, value)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if not any(key.startswith(prefix) for key in state):  # format 1 has none of them
            state.update(self.state_dict(prefix=prefix, keep_vars=True))
        super()._load_from_state_dict(state, prefix, *rest)


class Holder(Restorable):
    """``parameters()``, ``to``, ``deepcopy`` and ``state_dict`` see what its functions reach."""

    def __setattr__(self, name: str, value: Any) -> None:
        was = isinstance(vars(self).get(name), FUNCTIONS)
        super().__setattr__(name, value)
        if isinstance(value, FUNCTIONS) and (hidden := Reach({name: value}).hidden):
            warnings.warn(
                f"{name} uses {', '.join(dict.fromkeys(hidden))}. If that is a module, "
                "parameters(), to(), deepcopy and state_dict cannot see it. Define it first, as a "
                f"variable, or make {name} an nn.Module that holds it.",
                stacklevel=2,
            )
        if was or isinstance(
            value, (*FUNCTIONS, nn.Module, nn.Parameter)
        ):  # a name of its own wins
            self.adopt()

    def adopt(self) -> None:
        """Hold what the functions reach now."""
        children = registries(self)[2]
        held, others = (
            children.get(NAME),
            [m for k, m in children.items() if m is not None and k != NAME],
        )
        own = {id(x) for m in others for x in (*m.modules(), *m.parameters())}
        own |= {id(self), *map(id, registries(self)[0].values())}
        found = {
            name: value
            for name, value in Reach(self._functions()).found.items()
            if id(value) not in own
            and not (isinstance(value, nn.Module) and self in value.modules())
        }
        before = held._found if held else {}
        if found.keys() == before.keys() and all(map(is_, found.values(), before.values())):
            return
        children.pop(NAME, None)
        if found:
            self.add_module(NAME, ClosedOver(found))

    def swapped(self) -> list[str]:
        """Return the names under which it holds other parameters than its functions read."""
        held = registries(self)[2].get(NAME)
        return (
            [k for k, value in held._found.items() if getattr(held, k) is not value] if held else []
        )

    def _functions(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, FUNCTIONS)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = object.__new__(type(self))
        copy_functions(self._functions(), memo)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle has only a function's name, so what that reaches is looked up afresh."""
        super().__setstate__(state)
        if (functions := self._functions()) and all(
            type(f) is FunctionType for f in functions.values()
        ):
            self.adopt()
