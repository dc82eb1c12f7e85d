"""A user's function, watched for one call to learn what it is made of.

The record gives its output shape, the tensors it closes over, whether it is linear or has kinks,
and a signature that changes whenever compiled code for it would be out of date.
"""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..numerics.errors import pass_on_memory_error, suppress_but_memory
from ..numerics.internals import SEES_OPERATIONS, saving_plainly, transformed
from ..numerics.tensors import has_values, is_at_hand
from ..numerics.user_code import is_surrounded, surrounded, users_code
from .arguments import Callee
from .captured_tensors import CallWatcher
from .degrees import LINEAR, degrees_of
from .dependence import DependenceTracker, gradient_path
from .family import Family, as_row, take_apart
from .model_errors import explain
from .packing import Given, Key, Layout, by_sequence
from .vmap_adapter import Batchable


class UserFunction:
    """A function of one state and of what is given with it, checked and described.

    Args:
        name: What error messages call it.
        call: The function.
        state: An example state, shape ``(d,)``.
        given: An example of what it is given.
        validated: Whether a distribution's invalid argument makes its value NaN.
        density: Whether to find out if it is ``curved``.

    Attributes:
        family: If it returns a distribution, that one's. Its value is then the parameters.
        curved: Whether autograd gives two derivatives in the state.
        captured: The tensors that it reads; ``sources`` adds those that they are slices of.
        unseen_effects: Whether it does more than its operations show, as a custom backward may.
        opaque: Whether it cannot be unrolled, for that reason or for its large arguments.
        reusable: Whether this description holds for as long as the function's guard does.
        transposable: Whether it has more outputs than states, and forward mode works on it.
        apart: The large tensors that it is given, with a leading axis for the sequences.
        even: Whether each sequence has as many rows.
        original: The function that was examined, of which ``taking`` makes copies.
    """

    def __init__(
        self,
        name: str,
        call: Callable[[Tensor, Given], Any],
        state: Tensor,
        given: Given,
        validated: bool = True,
        density: bool = False,
    ) -> None:
        self.name, self.call, self.state, self.layout = name, call, state.detach(), Layout.of(given)
        self.takes_inputs = getattr(call, "takes_inputs", any(map(_is_input, given)))
        self.validated, self.density, self.original = validated, density, self
        self.adapted: bool | None = None  # None until it is known whether ``Batchable`` is needed
        self.family: Family | None = None
        self.mutates = self.even = False
        first = {key: value.detach()[:1, :1] for key, value in given.items()}
        self.first, self.row = first, self.layout.pack(first, state)[0]
        self.apart = [first[slot.key][:, 0] for slot in self.layout.apart]
        with suppress_but_memory(Exception):  # autograd may refuse what is fine without it
            self._examine(differentiate=True)
            return
        try:
            self._examine(differentiate=False)
        except Exception as error:
            pass_on_memory_error(error)
            raise ValueError(explain(name, error, state, given)) from error

    @saving_plainly()
    def _examine(self, differentiate: bool) -> None:
        with torch.set_grad_enabled(differentiate):
            example = self.state[None], self.row
            leaves = [x.clone().requires_grad_() if differentiate else x for x in example]
            arguments, apart = [leaf.clone() for leaf in leaves], [t[0].clone() for t in self.apart]
            record = DependenceTracker(*arguments, *apart)
            watcher, self.adapted = CallWatcher(record), None
            with record, surrounded(lambda: watcher):
                output = torch.vmap(partial(self._unpacked, apart))(*arguments)
            returned = record.describe(output, [])
            path, custom = gradient_path(output, [*leaves, *record.captured] * differentiate)
        self.shape, self.width = tuple(output.shape[1:]), math.prod(output.shape[1:])
        self.captured, self.slices = record.captured, watcher.slices
        self.sources = [*self.captured, *(whole for whole, _ in self.slices.values())]
        described = self.state.shape, record.trace, returned, path
        self.signature = hashlib.sha256(repr(described).encode()).digest()
        self.kinks, self.constant = sorted(record.kinks), not record.depends(output)
        self.partial, self.edged = record.partial, record.edged
        self.calls, self.footprint, self.work = record.calls, record.footprint, record.work
        self.mutates, self.shapes, self.example = record.mutates, record.shapes, output.detach()[0]
        self.curved = self.constant or (
            self.density
            and (_has_two_derivatives(output, leaves[0]) if differentiate else self._curves(apart))
        )
        self.unseen_effects = custom or record.stateful or record.reads_values or not differentiate
        self.opaque = self.unseen_effects or bool(apart)
        self.reusable = differentiate and not (record.reads_values or transformed())
        tall = self.width > leaves[0].shape[1] and differentiate and not custom
        self.transposable = tall and _has_three_derivatives(output, leaves[0])

    def _curves(self, apart: Sequence[Tensor]) -> bool:
        """Return whether there are two derivatives, in a way that works inside a transform."""
        found = []

        def examine(states: Tensor) -> Tensor:
            output = torch.vmap(partial(self._unpacked, apart))(states, self.row)
            found.append(_has_two_derivatives(output, states))
            return states.sum()

        with suppress_but_memory(RuntimeError):
            torch.func.grad(examine)(self.state[None])
        return any(found)

    @cached_property
    def linear(self) -> bool:
        """Whether the function is linear in the state, whatever values its tensors may take."""
        if self.original is not self:
            return self.original.linear
        everything = range(len(self.state))
        return self.constant or max(degrees_of(self, everything, read_zeros=False)) <= LINEAR

    def is_stale(self) -> bool:
        """Call the function again, and return whether it has other operations or reads others."""
        if not (isinstance(self.call, Callee) and SEES_OPERATIONS):  # others are made of those
            return False
        now = UserFunction(self.name, self.call, self.state, self.first)
        return now.signature != self.signature or not all(
            map(_is_same, now.wholes(), self.wholes())
        )

    def wholes(self) -> list[Tensor]:
        """Return the tensors that it holds, without the slices that it takes of them."""
        parts = {id(part) for _, part in self.slices.values()}
        return [tensor for tensor in self.sources if id(tensor) not in parts]

    @property
    def traced(self) -> bool:
        """Whether the function is being recorded, so that Python must not read its values."""
        return is_surrounded()

    def taking(self, given: Given, like: Tensor) -> tuple["UserFunction", Tensor]:
        """Return the function with the large ``given`` tensors, and the rest as ``(B, N, k)``."""
        function = self
        if self.apart:
            function = copy.copy(self)
            function.apart, function.even = [given[s.key][:, 0] for s in self.layout.apart], True
            function.captured = [*self.captured, *function.apart]
        return function, self.layout.pack(given, like)

    def uneven(self) -> "UserFunction":
        """Return the function for rows in which sequences may have unequal numbers."""
        function = copy.copy(self) if self.even else self
        function.even = False
        return function

    def needs_all_rows(self, like: Tensor) -> bool:
        """Return whether a part of the rows could be told apart only by waiting for a device."""
        return self.layout.by_sequence and self.even and not is_at_hand(like)

    def outcome(self, state: Tensor, given: Given) -> Any:
        """Return the user's raw result, such as a distribution, for use in a derived function."""
        if self.mutates:
            state, given = state.clone(), {key: value.clone() for key, value in given.items()}
        return self.call(state, given)

    def __call__(self, state: Tensor, given: Given) -> Tensor:
        adapter = None if self.adapted is False else Batchable()
        with users_code():
            with adapter or nullcontext():
                output = self.outcome(state, given)
            if isinstance(output, Distribution):
                family, tensors = take_apart(output)
                self.family, output = self.family or family, as_row(tensors, state)
            if isinstance(output, int | float):
                output = torch.full((), output, dtype=state.dtype, device=state.device)
            if not isinstance(output, Tensor):
                raise TypeError(f"it returned a {type(output).__name__}, not a tensor")
            output, self.adapted = output.to(state.dtype), adapter is not None and adapter.needed
            checked = adapter if self.validated else None
            return checked.marked(output, given.get(Key.SEEN)) if checked else output

    def rows(self, states: Tensor, inputs: Tensor) -> Tensor:
        """Evaluate at ``states (P, d)``. Work on what rows share is done once."""
        if not self.layout.by_sequence:
            return self._sharing([tensor[0] for tensor in self.apart], states, inputs)
        even = self.needs_all_rows(states)
        return by_sequence(self._sharing, self.apart, states, inputs, even)

    def _sharing(self, apart: Sequence[Tensor], states: Tensor, inputs: Tensor) -> Tensor:
        one = partial(self._unpacked, apart)
        if len(inputs) == 1 < len(states) and not self.traced:
            return torch.vmap(one, (0, None))(states, inputs[0])
        count = max(len(states), len(inputs))
        return torch.vmap(one)(states.expand(count, -1), inputs.expand(count, -1))

    def _unpacked(self, apart: Sequence[Tensor], state: Tensor, row: Tensor) -> Tensor:
        return self(state, self.layout.unpack(row, apart))


def _is_same(new: Tensor, old: Tensor) -> bool:
    """Return whether one tensor does for another. A function may make its constants anew."""
    if new is old or not has_values(new):
        return True
    return not (new.requires_grad or old.requires_grad) and torch.equal(new, old)


def _is_input(key: Hashable) -> bool:
    return key is Key.PLAIN or isinstance(key, str)


def _has_two_derivatives(output: Tensor, state: Tensor) -> bool:
    with suppress_but_memory(RuntimeError):
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(output.sum(), state, create_graph=True)
            if slope.requires_grad:
                torch.autograd.grad(slope.sum(), state, retain_graph=True, allow_unused=True)
        return True
    return False


def _has_three_derivatives(output: Tensor, state: Tensor) -> bool:
    """Return whether forward mode, which differentiates ``backward``, can itself be trained."""
    with suppress_but_memory(RuntimeError):
        with torch.enable_grad():
            seed = torch.ones_like(output, requires_grad=True)
            (pulled,) = torch.autograd.grad(output, state, seed, create_graph=True)
            (pushed,) = torch.autograd.grad(pulled.sum(), seed, create_graph=True)
            torch.autograd.grad((pushed * seed).sum(), [state, seed], allow_unused=True)
        return True
    return False
