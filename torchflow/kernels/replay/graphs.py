"""Run the steps of a replay as a CUDA graph: one launch from Python, for all of their kernels.

A graph works on tensors of its own. Arguments are copied in and results copied out, so it keeps
nothing from one call to the next, and any number of calls may come before a gradient.
"""

import math
import re
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...numerics.errors import warn_of_failure
from ...numerics.internals import copy_to_each
from ...numerics.tensors import span_of
from ..cuda.machines import Machine
from ..first_use import compare
from .steps import Steps

_MOST_STEPS = 64
_MOST_SAVED = 2**28  # bytes, that one graph keeps for a gradient
_FEWEST_STEPS = 8  # if fewer than these fill it, the card is busy and a graph would gain nothing
_BUDGET = 2**30  # bytes of the arguments and results of all graphs together
_MAY_WAIT = re.compile("eig|svd|_lu|solve_ex|cholesky_(solve|inverse)|inv_ex|det|matrix_exp|lstsq")

Function = Callable[..., list[Tensor]]

_graphs: dict[Hashable, "_Graph"] = {}  # the one that was used longest ago comes first
_lock = threading.RLock()


class _Graph:
    """A function of tensors, or of None in their places, captured for their present shapes."""

    def __init__(self, function: Function, arguments: Sequence[Any], machine: Machine) -> None:
        own = [x if x is None else x.new_empty(x.shape) for x in arguments]
        self.arguments, results = [x for x in own if x is not None], list[Tensor]()

        def work() -> None:
            results[:] = function(*own)

        self.replay, self.results = machine.graph(work), results

    def __call__(self, *arguments: Tensor | None) -> list[Tensor]:
        copy_to_each(self.arguments, [x for x in arguments if x is not None])
        self.replay()
        return [result.clone() for result in self.results]

    @property
    def size(self) -> int:
        return sum(tensor.nbytes for tensor in self.arguments + self.results)


class GraphedSteps:
    """Does what ``Steps`` do, by a graph for each number of steps that keeps being asked for.

    Attributes:
        most_steps: How many a call should take. If it is 0, graphs do not suit these steps.
    """

    def __init__(self, steps: Steps, machine: Machine) -> None:
        self.steps, self.machine, self.asked = steps, machine, Counter[Hashable]()
        self.spans = [span_of(shape, strides) for shape, _, strides in steps.saved]
        kinds = [dtype for _, dtype, _ in steps.saved]
        # Sizes with more factors of two come first, which keeps each as well aligned as can be.
        order = sorted(range(len(kinds)), key=lambda k: -(self.spans[k] & -self.spans[k]))
        self.packs = [[k for k in order if kinds[k] == dtype] for dtype in dict.fromkeys(kinds)]
        size = 1 + sum(span * dtype.itemsize for span, dtype in zip(self.spans, kinds, strict=True))
        suits = size * _FEWEST_STEPS < _MOST_SAVED and not _MAY_WAIT.search(str(steps.operations))
        self.most_steps, self.failed = min(_MOST_SAVED // size, _MOST_STEPS) * suits, False

    def forward(
        self, noise: Tensor, tensors: Sequence[Tensor], keep: bool
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """Return what ``Steps.forward`` does, with all that is saved in a tensor for each dtype."""

        def function(noise: Tensor, *tensors: Tensor) -> list[Tensor]:
            results, flags, saved = self.steps.forward(noise, tensors, keep)
            return [*(self._packed(saved, pack) for pack in packs), flags.all(), *results]

        packs = self.packs * keep
        found = self._run(("forward", keep), function, [noise, *tensors])
        return found[len(packs) + 1 :], found[len(packs)], found[: len(packs)]

    def backward(
        self, steps: int, tensors: Sequence[Tensor], saved: Sequence[Tensor], seeds: Sequence[Any]
    ) -> list[Tensor]:
        """Return what ``Steps.backward`` does."""
        first, last = len(tensors), len(tensors) + len(saved)

        def function(*given: Tensor) -> list[Tensor]:
            unpacked = self._unpacked(given[first:last], steps)
            return self.steps.backward(steps, given[:first], unpacked, given[last:])

        return self._run(("backward", steps), function, [*tensors, *saved, *seeds])

    def _packed(self, saved: list[Tensor], pack: list[int]) -> Tensor:
        each = len(self.spans)
        return torch.cat([x.as_strided([self.spans[k]], [1]) for k in pack for x in saved[k::each]])

    def _unpacked(self, packed: Sequence[Tensor], steps: int) -> list[Tensor]:
        columns = {}
        for whole, pack in zip(packed, self.packs, strict=True):
            parts = whole.split([steps * self.spans[k] for k in pack])
            for k, part in zip(pack, parts, strict=True):
                shape, _, strides = self.steps.saved[k]
                columns[k] = part.as_strided((steps, *shape), (self.spans[k], *strides)).unbind()
        return [columns[k][t] for t in range(steps) for k in range(len(columns))]

    def _run(self, kind: Hashable, function: Function, arguments: Sequence[Any]) -> list[Tensor]:
        shapes = [x if x is None else x.shape for x in arguments]
        call = kind, self.machine.stream(), torch.is_inference_mode_enabled(), *shapes
        with _lock:
            if graph := _graphs.pop((self, call), None):
                _graphs[self, call] = graph
                return graph(*arguments)
            found = function(*arguments)  # this also readies the libraries, for a capture
            self.asked[call] += 1
            # Ever more seldom, so that graphs that push each other out cost little.
            if math.log2(self.asked[call]) % 2 == 1 and not self.failed:
                self._capture(call, function, arguments, found)
            return found

    def _capture(
        self, call: Hashable, function: Function, arguments: Sequence[Any], expected: list[Tensor]
    ) -> None:
        def rows(results: list[Tensor]) -> dict[str, Tensor]:
            return {f"result {k}": result.reshape(1, -1) for k, result in enumerate(results)}

        try:
            graph = _Graph(function, arguments, self.machine)
            found = rows(graph(*arguments))
            compare(found, rows(expected), lambda: rows(function(*arguments)), "a CUDA graph")
        except torch.OutOfMemoryError:
            _graphs.clear()  # they only save time
        except Exception as error:
            self.failed = True
            warn_of_failure(error)
        else:
            _graphs[self, call] = graph
            while sum(graph.size for graph in _graphs.values()) > _BUDGET:
                del _graphs[next(iter(_graphs))]
