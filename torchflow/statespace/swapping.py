"""Running a model at other values of its named tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Values = dict[str, Tensor]  # under their names in the model's ``state_dict``

_swapping = ContextVar("swapping", default=False)
is_swapping = _swapping.get


def named_tensors(model: nn.Module, once: bool = True) -> Values:
    """Return a model's parameters and buffers: each ``once``, or under all its names."""
    return dict(model.named_parameters(remove_duplicate=once)) | dict(
        model.named_buffers(remove_duplicate=once)
    )


class _Replacing(TorchFunctionMode):
    """Replaces tensors wherever they are used, since a closure may hold one without its name."""

    def __init__(self, by_id: dict[int, Tensor]) -> None:
        super().__init__()
        self.by_id = by_id

    def replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.replaced, value))
        return self.by_id.get(id(value), value)

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return op(*self.replaced(args), **{k: self.replaced(v) for k, v in (kwargs or {}).items()})


class Swapper(nn.Module):
    """Calls a model's functions while it holds other tensors. This works under ``vmap``."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, work: Callable[[], Any], mode: _Replacing) -> Any:
        token = _swapping.set(True)
        try:
            with mode:
                return mode.replaced(work())
        finally:
            _swapping.reset(token)

    def run(self, values: Values, work: Callable[[], Any], in_closures: bool = True) -> Any:
        """Return ``work()``, called while the model, and maybe its closures, hold ``values``."""
        known = named_tensors(self.model)
        mode = _Replacing({id(known[k]): value for k, value in values.items() if in_closures})
        named = {f"model.{name}": value for name, value in values.items()}
        return torch.func.functional_call(self, named, (work, mode))


@torch.no_grad()
def assign(model: nn.Module, values: Values) -> None:
    """Write values into a model's own tensors."""
    known = named_tensors(model, once=False)
    for name, value in values.items():
        known[name].copy_(value)


@contextmanager
def holding(model: nn.Module, values: Values, gradients: bool = False) -> Iterator[list[Tensor]]:
    """Write values into a model for a while. Yield its tensors, which may require ``gradients``."""
    known = named_tensors(model)
    before = {name: known[name].detach().clone() for name in values}
    thawed = [known[name] for name in values if gradients and not known[name].requires_grad]
    try:
        assign(model, values)
        for tensor in thawed:
            tensor.requires_grad_()
        yield [known[name] for name in values]
    finally:
        for tensor in thawed:
            tensor.requires_grad_(False)
        assign(model, before)
