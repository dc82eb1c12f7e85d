"""Modules that, pickled by an earlier release, get the defaults of what has been added since."""

import inspect
from typing import Any

from torch import nn

from .numerics.internals import registries


class Restorable(nn.Module):
    """A module that keeps each optional argument under its own name.

    An argument that a pickle lacks gets its default. Any other new attribute needs a default on
    the class, as a dataclass field has.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        present = set(dir(type(self))).union(state, *registries(self))
        for cls in type(self).__mro__:
            # A user's subclass may do anything with its arguments.
            if cls.__module__.startswith("torchflow.") and "__init__" in vars(cls):
                for name, argument in inspect.signature(vars(cls)["__init__"]).parameters.items():
                    if argument.default is not argument.empty and name not in present:
                        setattr(self, name, argument.default)
