"""A filter's step, recorded whole, so that many steps run without returning to Python."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import is_not
from typing import Any

import torch
from torch import Tensor

from ..inspection.captured_tensors import Slices
from ..inspection.guard import Guard
from ..kernels.faults import Fault, deferred
from ..kernels.first_use import compare
from ..kernels.runner import remembered
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord
from ..numerics.errors import pass_on_memory_error
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..observers.base import Observer
from ..statespace.inputs import during
from ..statespace.observations import Frame, Frames
from .step import FilterStep, Outcome


def layout_of(tensors: Iterable[Tensor], skip: int = 0) -> Hashable:
    """Return the tensors' dtypes and shapes, without so many leading axes."""
    return tuple([(tensor.shape[skip:], tensor.dtype) for tensor in tensors])


class Route(ABC):
    """A way to take many steps that is faster than the step's own Python.

    Attributes:
        obstacle: Why this route cannot be taken; None as long as nothing says so.
        start_obstacle: Likewise for the first step alone.
        compiled: The observers whose reports it makes itself.
        waiting: The others, which must be shown the steps afterwards.
        whole: Whether one call may take the first step with later ones, and idle ones with others.
    """

    name: str
    obstacle: str | None = None
    start_obstacle: str | None = None
    compiled: list[Observer]
    waiting: list[Observer]
    whole = False

    def serves(self, carried: Columns | None) -> bool:
        """Return whether it can take the steps that follow a carried state, or the first step."""
        return not (self.obstacle or (carried is None and self.start_obstacle))

    def is_stale(self) -> bool:
        """Return whether the step's parts have changed in more than their tensors' values."""
        return False

    @abstractmethod
    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> Outcome | None:
        """Return the stacked outcomes of one or more steps; or None if it cannot take them.

        Args:
            before: The carried state before the steps.
            frames: The data. Of the steps from ``start`` to ``stop``, all are idle or none is.
            start: The index of the first step among the frames.
            stop: The index before which it must stop.
            random: The source of noise. It is left as it was if None is returned.
            history: Whether every step's carried state is wanted, even if no observer is waiting.
                Otherwise it may be the last step's alone.
        """


class CompiledRoute(Route):
    """Records a step with the observers that allow of it, checks the code, and runs it.

    Args:
        step: The step.
        observers: Its observers.
        like: A tensor with the data's dtype and device.
        batch: The number of sequences.

    Attributes:
        lasting: The tensors that every step reads without being given them.
        key: All that decides the step's operations. Steps with equal keys share their code.
    """

    def __init__(
        self, step: FilterStep, observers: list[Observer], like: Tensor, batch: int
    ) -> None:
        self.step, self.runner, self.batch = step, step.bound.runner, batch
        self.backend, self.start_obstacle = self.runner.backend_for(like), self._start_obstacle()
        self.obstacle = self._failure() or step.obstacle(batch) or self._model_obstacle()
        self.obstacle = self.obstacle or (self.start_obstacle if step.bound.resets else None)
        if self.obstacle:
            return
        self.compiled = [observer for observer in observers if self._compiles(observer)]
        self.waiting = [observer for observer in observers if observer not in self.compiled]
        self.parts = parts = step.contents()
        if parts.unknown:
            self.obstacle = (
                f"the filter holds a {parts.unknown.__name__}, whose changes cannot be seen"
            )
        read = [*step.bound.lasting, *[tensor for tensor in parts.tensors if tensor.numel()]]
        read += step.bound.starting * step.bound.resets
        self.lasting = list({id(tensor): tensor for tensor in read}.values())
        places = {id(tensor): place for place, tensor in enumerate(self.lasting)}
        self._varying = [
            (places[id(tensor)], constants, k)
            for constants in step.bound.constants
            for k, tensor in enumerate(constants.values)
            if constants.varies and id(tensor) in places
        ]
        structures = parts.structure, step.bound.structure, *[o.structure for o in self.compiled]
        structures += tuple(m.start.structure for m in step.bound.submodels) * step.bound.resets
        self.key = type(self), structures, layout_of(self.lasting), *[places[id(t)] for t in read]
        self.codes: dict[Hashable, Any] = {}

    def held(self, starting: bool) -> list[Tensor]:
        """Return the tensors that the steps now read, from the first if they are ``starting``."""
        for place, constants, k in self._varying:
            self.lasting[place] = constants.values[k]
        return self.lasting + self.step.bound.starting if starting else self.lasting

    def is_stale(self) -> bool:
        now, then = self.step.contents(), self.parts
        return now.structure != then.structure or any(map(is_not, now.tensors, then.tensors))

    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> Outcome | None:
        theirs = {name for observer in self.waiting for name in observer.carries}
        carried = {name: value for name, value in (before or {}).items() if name not in theirs}
        (y, inputs), held = frames.between(start, stop), self.held(not carried)
        wanted = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (*carried.values(), y, *inputs.values(), *held)
        )
        with torch.set_grad_enabled(wanted), suppress(Fault):
            if code := self.code_for(carried, frames, start, stop):
                length = self.most_steps(code)
                given = [y[:length], *during(inputs, 0, length).values()]
                made = self._run(code, carried, given, held, random, history or bool(self.waiting))
                return Outcome({name: made.pop(name) for name in carried or code.carries}, made)
        return None  # after a fault, Python finds the step and the error

    def code_for(self, carried: Columns, frames: Frames, start: int, stop: int) -> Any:
        """Return the code for some steps, built if need be; or None, with the obstacle noted."""
        kind, starting = frames.kind(start, stop), not carried
        given, held = [kind.y, *kind.inputs.values()], self.held(starting)
        key: Any = kind.gaps, kind.idle, torch.is_grad_enabled(), *kind.inputs
        key += self._kind_of(carried, given), *[tensor.requires_grad for tensor in held]
        if starting:
            starts = [model.start.structure for model in self.step.bound.submodels]
            key += *starts, layout_of(held[len(self.lasting) :])
        if key not in self.codes and not self._failure():
            try:
                if starting:  # so that later steps do not stall, and none is built in vain
                    later = (1, frames.end_of_stretch(1)) if len(frames.y) > 1 else (0, 1)
                    if not self.code_for(self.started(kind), frames, *later):
                        return None
                build = partial(self._compile, carried, kind, frames.kind(0, 1))
                self.codes[key] = remembered((self.key, key, self.backend), build)
            except Fault:
                if not self._failure():
                    raise
            except Warning:
                raise
            except Exception as error:
                self.runner.give_up(type(self), error)
        if not isinstance(found := self._failure() or self.codes[key], str):
            return found
        if starting and not self._failure():
            self.start_obstacle = found
        else:
            self.obstacle = found
        return None

    def started(self, first: Frame) -> Columns:
        """Return tensors without values, which are like those that the first step carries on."""

        def form() -> Columns:
            return {name: v.to("meta") for name, v in self._after_start(first).items()}

        starts = [model.start.structure for model in self.step.bound.submodels]
        return remembered((self.key, self._kind_of({}, [first.y]), *starts), form)

    def _after_start(self, first: Frame) -> Columns:
        with torch.no_grad():
            given = self._examples({}, first)[1]
            made = self._in_python(first, {}, given, self._checked_count, False)
        return {name: made[name].detach() for name in self._carries}

    def _one_step(
        self, kind: Frame, count: int, carried: Columns, given: list[Tensor], random: Random
    ) -> Columns:
        """Return all that a step and its compiled observers make, given y and the inputs."""
        y, inputs = given[0], dict(zip(kind.inputs, given[1:], strict=True))
        frame = replace(kind, y=y, inputs=inputs, blank=y.isnan().all(1) if kind.gaps else None)
        frame = replace(frame, step=int(bool(carried)))  # the code serves any step but the first
        after, report = replace(self.step, count=count)(carried or None, frame, random)
        made, self._carries = (
            after | report,
            [*after, *(k for o in self.compiled for k in o.carries)],
        )
        for observer in self.compiled:
            stacked = [{k: v[None] for k, v in part.items()} for part in (made, inputs)]
            found = observer(carried, stacked[0], y[None], stacked[1], 0)
            made |= {name: column[0] for name, column in found.items()}
        return made

    def _in_python(
        self, kind: Frame, carried: Columns, given: list[Tensor], count: int, kernels: bool
    ) -> Columns:
        """Take a step on examples, with or without compiled ``kernels``, and raise no checks."""
        bound, runner = self.step.bound, self.step.bound.runner
        try:
            bound.use(runner.switched(kernels))
            with bound.checks.set_aside():
                return self._one_step(kind, count, carried, given, Random.private(kind.y))
        except Warning:  # the caller has made it an error
            raise
        except Exception as error:  # the model's own, which the real step will raise
            pass_on_memory_error(error)
            raise Fault from error
        finally:
            bound.use(runner)

    def _compile(self, carried: Columns, kind: Frame, first: Frame) -> Any:
        """Record the step, and compare with the step itself. Return the code, or an obstacle."""
        guards = self._guards()
        versions = [guard.versions() for guard in guards]
        if any(tensor.is_meta for tensor in carried.values()):
            carried = self._after_start(first)
        (small, rows), count = self._examples(carried, kind), self._checked_count
        held, batch = self.held(not carried), len(rows[0])

        def python() -> Columns:
            return _comparable(
                self._in_python(kind, small, rows, count, self._checks_kernels), batch
            )

        expected = python()  # it also examines the functions that are made on first use
        if self._failure():  # a kernel's, just now
            raise Fault
        if versions != [g.versions() for g in guards] or any(
            g.sound and not g.holds() for g in guards
        ):
            return "the step changes the filter's own attributes or buffers"
        slices = {k: v for f in self.step.bound.functions for k, v in f.slices.items()}
        try:
            code = self._built(kind, small, rows, held, slices)
        except (CannotRecord, Unsupported) as reason:
            return str(reason)
        code.carries = self._carries
        with torch.no_grad(), suppress(Fault), deferred(False):
            given = [row[None] for row in rows]
            found = self._run(code, small, given, held, Random.private(kind.y), True, count)
            compare(_comparable(found, batch), expected, python, "a whole step")
        return code

    def _guards(self) -> list[Guard]:
        """Return what shows a change that the step makes to its own parts."""
        return [self.step.contents()]

    @property
    def _checks_kernels(self) -> bool:
        """Whether the code is made of kernels, which are then checked one by one as well."""
        return False

    @property
    def _checked_count(self) -> int:
        """The number of particles with which new code is checked."""
        return self.step.count

    def _start_obstacle(self) -> str | None:
        return None

    @abstractmethod
    def most_steps(self, code: Any) -> int:
        """Return how many steps one call of some code should take."""

    @abstractmethod
    def _failure(self) -> str | None:
        """Return why something that this route needs could not be built."""

    @abstractmethod
    def _model_obstacle(self) -> str | None: ...

    @abstractmethod
    def _compiles(self, observer: Observer) -> bool: ...

    @abstractmethod
    def _kind_of(self, carried: Columns, given: list[Tensor]) -> Hashable:
        """Return what the code depends on in one step's arguments."""

    @abstractmethod
    def _examples(self, carried: Columns, kind: Frame) -> tuple[Columns, list[Tensor]]:
        """Return a carried state, and a step's y and inputs, on which to record and check."""

    @abstractmethod
    def _built(
        self, kind: Frame, carried: Columns, given: list[Tensor], held: list[Tensor], slices: Slices
    ) -> Any: ...

    @abstractmethod
    def _run(
        self,
        code: Any,
        carried: Columns,
        given: list[Tensor],
        held: list[Tensor],
        random: Random,
        history: bool,
        count: int | None = None,
    ) -> Columns:
        """Return the steps' results ``(T or 1, B, ...)``; or put the noise back, and raise."""


def _comparable(columns: Columns, batch: int) -> Columns:
    """Return the values to compare: weights in place of logs, and no rounding compensation."""
    kept = {name: column for name, column in columns.items() if name != "compensation"}
    kept["log_weights"] = kept["log_weights"].exp()
    return {f"value of {name}": column.detach().reshape(batch, -1) for name, column in kept.items()}
