"""A model rewritten so that some of its tensors come as inputs, and each sequence has its own."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import Callee
from ..inspection.packing import Given, Key
from .conversion import to_tensor
from .inputs import Inputs
from .laws.start import StoredDistribution
from .model import StateSpaceModel
from .model_spaces import SPACE_ARGUMENTS
from .observations import Series
from .swapping import Swapper, Values, named_tensors
from .varying_start import VaryingStart

_COVARIANCES = "transition_cov", "observation_cov"
_FUNCTIONS = "transition", "observation", "observation_log_prob"


class ParameterBatch:
    """Lays a copy of a series beside the others for each set of values.

    A ``ValueError`` says why a model cannot be treated so.

    Args:
        model: The model.
        bound: The same model, bound to the series.
        series: The observations and inputs.
        values: An example of the tensors that vary, with a leading axis for the sets.
    """

    def __init__(self, model: Any, bound: Any, series: Series, values: Values) -> None:
        if type(model).bind is not StateSpaceModel.bind or not len(series.y):
            raise ValueError("the model has modes, or there are no observations")
        self.original, self.bound, self.series, self.swapper = model, bound, series, Swapper(model)
        self.names, self.batch = list(values), series.y.shape[1]
        known = named_tensors(model)
        self.untouched = {id(tensor) for name, tensor in known.items() if name not in values}
        self.keys = {f"given {number}": key for number, key in enumerate(series.inputs)}
        self.start: VaryingStart | None = None

    def _is_fixed(self, name: str) -> bool:
        part = getattr(self.original, name, None)
        if isinstance(part, StoredDistribution):
            return all(id(t) in self.untouched for t in (*part.parameters(), *part.buffers()))
        return part is None or id(part) in self.untouched

    def model(self, values: Values, initial: Any) -> StateSpaceModel:
        """Return a model that reads its values from the inputs. ``initial`` is any other start."""
        original, names = self.original, ("initial_mean", "initial_cov", "initial")
        if not (self._is_fixed("transition_dof") and self._is_fixed("observation_dof")):
            raise ValueError("the degrees of freedom may vary")
        shared = self.bound.start.sizes[0] is None
        if not (shared and (initial is not None or all(map(self._is_fixed, names)))):
            if initial is not None:
                raise ValueError("each sequence is given its own start")
            example = {name: value[0].detach() for name, value in values.items()}
            start = VaryingStart(self.swapper, self.bound.start, example)
            self.start = start if start.varies or not shared else None
        copied = *names, "transition_noise", "transition_dof", "observation_dof"
        parts: dict[str, Any] = {name: getattr(original, name, None) for name in copied}
        if initial is not None or self.start:  # a stand-in
            parts |= {"initial_mean": self.bound.start.state, "initial_cov": 1.0, "initial": None}
        parts |= {name: self._part(name) for name in _FUNCTIONS + _COVARIANCES}
        parts |= {name: getattr(original, name) for name in SPACE_ARGUMENTS}
        return StateSpaceModel(**parts).to(original.like)

    def _part(self, name: str) -> Any:
        if self._is_fixed(name):
            return getattr(self.original, name, None)
        calls = (f.call for f in self.bound.cache.functions if f.name == name)
        callee = next((call for call in calls if isinstance(call, Callee)), None)

        def constant(_: Tensor, __: Given) -> Tensor:
            value = getattr(self.original, name)
            return to_tensor(name, value() if callable(value) else value, self.original.like)

        def swapped(x: Tensor, u: Values, noise: Any = None, y: Any = None) -> Any:
            given: Any = {key: u[own] for own, key in self.keys.items()}
            given |= {Key.NOISE: noise, Key.Y: y}
            values = {own: u[own] for own in self.names}
            return self.swapper.run(values, lambda: (callee or constant)(x, given))

        return (lambda y, x, u: swapped(x, u, y=y)) if name == _FUNCTIONS[2] else swapped

    def data(self, values: Values) -> tuple[Tensor, Values]:
        """Return a copy of the observations for each set of values, and inputs that hold them."""

        def tiled(tensor: Tensor) -> Tensor:
            return torch.cat([tensor] * len(values[self.names[0]]), 1)

        inputs = {own: self.series.inputs[key][:, :, 0] for own, key in self.keys.items()}
        inputs = {own: v if v.shape[1] == 1 else tiled(v) for own, v in inputs.items()}
        inputs |= {k: v.repeat_interleave(self.batch, 0)[None] for k, v in values.items()}
        return tiled(self.series.y).unflatten(2, self.bound.shape), inputs

    def revalue(self, bound: Any, inputs: Inputs, values: Values) -> Inputs:
        """Return the inputs for other values, and give the bound model the start for them."""
        own = {k: v.repeat_interleave(self.batch, 0)[:, None] for k, v in values.items()}
        if self.start:
            bound.start = self.start(own)
        return inputs | {name: value[None] for name, value in own.items()}
