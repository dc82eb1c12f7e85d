"""Which arguments a user's function takes."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from .model_errors import Refusal, refuse_training_layers
from .packing import Given, Key


def parameters_of(function: Callable[..., Any]) -> list[Parameter]:
    """Return a function's or module's named parameters; none if it does not tell."""
    try:
        target = function.forward if isinstance(function, nn.Module) else function
        parameters = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # torch's built-in functions publish no signature
        return []
    if isinstance(function, type) and issubclass(function, Distribution):
        return parameters[:1]  # its others, such as validate_args=None, are not for inputs
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return [p for p in parameters if p.kind is p.KEYWORD_ONLY]
    return [p for p in parameters if p.kind is not p.VAR_KEYWORD]


def inputs_in(given: Given) -> Tensor | Given | None:
    """Return the user's own inputs among what is given: one tensor, a dict of them, or None."""
    if Key.PLAIN in given:
        return given[Key.PLAIN]
    return {key: value for key, value in given.items() if isinstance(key, str)} or None


class Callee:
    """A user's function, called on one state and what is given with it.

    Args:
        name: What error messages call it.
        function: The user's function or module.
        roles: A letter for each argument that it always takes: x, y or u. It also gets u if it has
            a further argument that is required or defaults to None.
        noise: Whether it must have an argument of that name.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], roles: str = "x", noise: bool = False
    ) -> None:
        refuse_training_layers(name, function)
        self.name, self.function = name, function
        parameters = parameters_of(function)
        positional = [p for p in parameters if p.kind is not p.KEYWORD_ONLY]
        others = [p for p in positional if not (noise and p.name == "noise")]
        wanted = [p for p in others[len(roles) :] if p.default is p.empty or p.default is None]
        self.roles = list(roles + "u" * bool(wanted and "u" not in roles))
        self.takes_inputs, self.noise_by_name = "u" in self.roles, noise
        if noise and all(p.name != "noise" for p in parameters):
            raise Refusal(f"With transition_noise, {name} needs an argument named `noise`.")
        for place, parameter in enumerate(positional[: len(self.roles) + 1]):
            if noise and parameter.name == "noise":
                self.roles.insert(place, "n")
                self.noise_by_name = False

    def __call__(self, state: Tensor, given: Given) -> Any:
        inputs, noise = inputs_in(given), given.get(Key.NOISE)
        known = {"x": state, "u": inputs, "y": given.get(Key.Y), "n": noise}
        named = {"noise": noise} if self.noise_by_name else {}
        try:
            return self.function(*[known[role] for role in self.roles], **named)
        except Exception as error:
            if self.takes_inputs and inputs is None and "NoneType" in str(error):
                message = f"{self.name} needs inputs, but none were given. Pass inputs=."
                raise Refusal(message) from error
            raise
