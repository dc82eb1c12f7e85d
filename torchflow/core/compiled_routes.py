"""A filter's step, recorded whole, so that many steps run without returning to Python."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable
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
from ..kernels.replay.recorder import TapeRecorder
from ..kernels.replay.replay import Replay
from ..kernels.routes import is_small
from ..kernels.runner import remembered
from ..kernels.scanning.launch import Launch, Segment
from ..kernels.scanning.scan import Scan
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord, take
from ..numerics.errors import pass_on_memory_error
from ..numerics.internals import lack
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import Columns, moved_to
from ..observers.base import Observer
from ..statespace.inputs import during
from ..statespace.observations import Frame, Frames
from .step import CallNotes, FilterStep, Outcome

_CHECKED = 32  # particles, on first use
_WORK_PER_CALL = 3e8  # operations; about a tenth of a second, after which Ctrl-C is heard
_GPU_SPEED = 1000  # over a CPU core's
_MOST_BESIDE = 2**28  # entries of noise and of parameters' gradients, that a call holds
_MOST_LAUNCHES = 64  # whose layouts a route keeps


def _layout(tensors: Iterable[Tensor], skip: int = 0) -> Hashable:
    return tuple([(tensor.shape[skip:], tensor.dtype) for tensor in tensors])


class CompiledRoute(ABC):
    """Records a step with the observers that allow of it, checks the code, and runs it.

    Args:
        step: The step.
        observers: Its observers.
        like: A tensor with the data's dtype and device.
        batch: The number of sequences.

    Attributes:
        obstacle: Why this route cannot be taken; None as long as nothing says so.
        start_obstacle: Likewise for the first step alone.
        waiting: The observers that are not compiled in, and must be shown the steps afterwards.
        lasting: The tensors that every step reads without being given them.
        key: All that decides the step's operations. Steps with equal keys share their code.
    """

    name: str

    def __init__(
        self, step: FilterStep, observers: list[Observer], like: Tensor, batch: int
    ) -> None:
        self.step, self.runner, self.batch = step, step.bound.runner, batch
        self.backend, self.start_obstacle = self.runner.backend_for(like), self._start_obstacle()
        self.obstacle = self._failure() or step.obstacle(batch) or self._model_obstacle()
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
        self.lasting = list({id(tensor): tensor for tensor in read}.values())
        places = {id(tensor): place for place, tensor in enumerate(self.lasting)}
        self._varying = [
            (places[id(tensor)], constants, k)
            for constants in step.bound.constants
            for k, tensor in enumerate(constants.values)
            if constants.varies and id(tensor) in places
        ]
        structures = parts.structure, step.bound.structure, *[o.structure for o in self.compiled]
        self.key = type(self), structures, _layout(self.lasting), *[places[id(t)] for t in read]
        self.codes: dict[Hashable, Any] = {}

    def held(self, starting: bool) -> list[Tensor]:
        """Return the tensors that the steps now read, from the first if they are ``starting``."""
        for place, constants, k in self._varying:
            self.lasting[place] = constants.values[k]
        return self.lasting + self.step.bound.starting if starting else self.lasting

    def serves(self, carried: Columns | None) -> bool:
        """Return whether it can take the steps that follow a carried state, or the first step."""
        return not (self.obstacle or (carried is None and self.start_obstacle))

    def is_stale(self) -> bool:
        """Return whether the step's parts have changed in more than their tensors' values."""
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
        """Return the stacked outcomes of one or more steps; or None if it cannot take the first.

        Args:
            before: The carried state before the steps.
            frames: The data. Of the steps from ``start`` to ``stop``, all are idle or none is.
            start: The index of the first step among the frames.
            stop: The index before which it must stop.
            random: The source of noise. It is left as it was if None is returned.
            history: Whether every step's carried state is wanted, even if no observer is waiting.
                Otherwise it may be the last step's alone.
        """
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
            key += *starts, _layout(held[len(self.lasting) :])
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
                return self._one_step(kind, count, carried, given, _seeded(kind.y))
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
            found = self._run(code, small, given, held, _seeded(kind.y), True, count)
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


class ScheduleRoute(CompiledRoute):
    """Runs the step as scalar code, which serves any number of sequences and of particles."""

    name = "schedule"

    def __init__(
        self, step: FilterStep, observers: list[Observer], like: Tensor, batch: int
    ) -> None:
        super().__init__(step, observers, like, batch)
        self.launches: dict[Hashable, Launch] = {}

    @property
    def shares_code(self) -> bool:
        """Whether the step is recorded on one particle for all."""
        return bool(self.step.per_particle) and not self.step.over_batch

    def most_steps(self, code: Scan) -> int:
        speed, count = 1 if self.backend.device.type == "cpu" else _GPU_SPEED, self.step.count
        beside = 1 + code.noise_size(self.batch, count)
        beside += code.held_size * self.batch * (not code.over_batch)
        work = code.cost * self.batch * count
        return max(1, int(min(_WORK_PER_CALL * speed / work, _MOST_BESIDE / beside)))

    def _failure(self) -> str | None:
        return lack() or next(iter(self.runner.failures.values()), None)

    def _model_obstacle(self) -> str | None:
        large = [function for function in self.step.bound.functions if not is_small(function)]
        return f"torch evaluates {large[0].name}" if large else None

    def _start_obstacle(self) -> str | None:
        own = any(model.start.sizes != (None, None) for model in self.step.bound.submodels)
        return "each sequence or particle has its own start" if own else None

    def serves(self, carried: Columns | None) -> bool:
        if carried is None:  # an estimator gives the model another start for each call
            self.start_obstacle = self.start_obstacle or self._start_obstacle()
        return super().serves(carried)

    def _compiles(self, observer: Observer) -> bool:
        return observer.compilable and bool(self.step.per_particle)

    @property
    def _checks_kernels(self) -> bool:
        return not self.step.over_batch

    @property
    def _checked_count(self) -> int:
        return min(self.step.count, _CHECKED) if self.shares_code else self.step.count

    def _kind_of(self, carried: Columns, given: list[Tensor]) -> Hashable:
        each = self.step.per_particle if self.shares_code else ()
        shapes = [(k, _layout([v], 1 + (k in each))) for k, v in carried.items()]
        return frozenset(shapes), _layout(given, 1), not self.shares_code and self.step.count

    def _examples(self, carried: Columns, kind: Frame) -> tuple[Columns, list[Tensor]]:
        small = {name: _ends(value) for name, value in carried.items()}
        if small and self.shares_code:  # those of most weight, since the others may have failed
            order = small["log_weights"].argsort(descending=True)[:, :_CHECKED]
            small = {
                k: take(v, order) if k in self.step.per_particle else v for k, v in small.items()
            }
            small["log_weights"] = small["log_weights"].log_softmax(-1)
        return small, [_ends(x) for x in (kind.y, *kind.inputs.values())]

    def _built(
        self, kind: Frame, carried: Columns, given: list[Tensor], held: list[Tensor], slices: Slices
    ) -> Scan:
        self.backend.require()
        each = self.step.per_particle if self.shares_code else ()
        step = partial(self._one_step, kind, 1 if each else self.step.count, random=_seeded(kind.y))
        one = {k: v[:, :1] if k in each else v for k, v in carried.items()}
        record = partial(Scan, step, one, given, held, slices, each, self.step.over_batch)
        scan = None
        with suppress(CannotRecord, Unsupported):
            scan = record(unrolled=True) if self.step.over_batch else None
        if scan is None and self.step.over_batch:  # it is made of kernels after all
            self._in_python(kind, carried, given, self.step.count, True)
        (scan := scan or record()).build(self.backend)
        return scan

    def _run(
        self,
        code: Scan,
        carried: Columns,
        given: list[Tensor],
        held: list[Tensor],
        random: Random,
        history: bool,
        count: int | None = None,
    ) -> Columns:
        (steps, batch), count = given[0].shape[:2], count or self.step.count
        key = code, count, history, *[tensor.shape for tensor in given]
        if key not in self.launches:
            if len(self.launches) >= _MOST_LAUNCHES:
                self.launches.clear()
            kept = code.kinds if history else self.reported(code)
            self.launches[key] = Launch([Segment(code, 0, steps)], given, (batch, count), kept)
        launch = self.launches[key]
        if any(
            carried[k].shape != shape or carried[k].dtype != t for k, shape, t in launch.carried
        ):
            raise Fault
        tensors = [*[carried[name] for name in code.carried], *given]
        made = launch(tensors + moved_to(given[0].device, held), random)
        return {name: v if name in launch.kept else v[None] for name, v in made.items()}

    def reported(self, code: Any) -> Collection[Any]:
        """Return the names of the results that a filter's result has for every step."""
        return code.kinds.keys() - {*code.carries, *self.step.per_particle}


class TapeRoute(CompiledRoute):
    """Replays torch's operations, on any device. They are recorded for each size of the cloud.

    Observers are never part of it, since they do better on many steps at once.

    Attributes:
        speculative: Whether the code that is asked for counts on every sequence being resampled.
    """

    name, speculative = "tape", False

    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> Outcome | None:
        """Try first the shorter code for steps at which every sequence is resampled.

        After a blank row the weights are equal, and are not. Once that code has failed for another
        reason, as it does with one particle, this filter is not given that code again.
        """
        arguments = before, frames, start, stop, random, history
        notes = self.runner.notes(CallNotes)
        gaps = any(frames.some_blank[max(start - 1, 0) : stop if before else None])
        self.speculative = notes.speculates and not gaps
        if self.speculative:
            if (made := super().__call__(*arguments)) or not (before and self.serves(before)):
                return made
            notes.speculates = self.speculative = False
        return super().__call__(*arguments)

    def most_steps(self, code: Replay) -> int:
        return code.most_steps

    def _failure(self) -> str | None:
        return lack() or self.runner.failures.get(TapeRoute)

    def _model_obstacle(self) -> str | None:
        hidden = [function for function in self.step.bound.functions if function.unseen_effects]
        return f"{hidden[0].name} does more than torch's operations show" if hidden else None

    def _compiles(self, observer: Observer) -> bool:
        return False

    def _kind_of(self, carried: Columns, given: list[Tensor]) -> Hashable:
        shapes = frozenset((name, value.shape, value.dtype) for name, value in carried.items())
        rows = [(value.shape, value.dtype, value.requires_grad) for value in given]
        return self.step.count, self.speculative and bool(carried), shapes, *rows

    def _examples(self, carried: Columns, kind: Frame) -> tuple[Columns, list[Tensor]]:
        return carried, [kind.y, *kind.inputs.values()]

    def _guards(self) -> list[Guard]:
        """A hook on one of the model's modules may make a change too."""
        own = [getattr(f.call, "function", None) for f in self.step.bound.functions]
        return [*super()._guards(), *map(Guard, filter(None, own))]

    def _built(
        self, kind: Frame, carried: Columns, given: list[Tensor], held: list[Tensor], slices: Slices
    ) -> Replay:
        step = partial(self._one_step, kind, self.step.count, random=_seeded(kind.y))
        replay = Replay(
            record := TapeRecorder(step, carried, given, held, slices, self.speculative)
        )
        try:
            replay.accelerate(record, self.backend)
        except Exception as error:  # torch can still run the operations one by one
            self.runner.give_up(Replay, error)
        return replay

    def _run(
        self,
        code: Replay,
        carried: Columns,
        given: list[Tensor],
        held: list[Tensor],
        random: Random,
        history: bool,
        count: int | None = None,
    ) -> Columns:
        with random.rewound_on_error():
            return code(carried, given, held, random.ahead(len(given[0]), code.noise_size()))


def _seeded(like: Tensor) -> Random:
    return Random(like.dtype, like.device, private_generator(like))


def _ends(values: Tensor) -> Tensor:
    """Return the first sequence and the last. With two, a step that mixes them is found out."""
    return torch.cat([values[:1], values[-1:]]).detach()


def _comparable(columns: Columns, batch: int) -> Columns:
    """Return the values to compare: weights in place of logs, and no rounding compensation."""
    kept = {name: column for name, column in columns.items() if name != "compensation"}
    kept["log_weights"] = kept["log_weights"].exp()
    return {f"value of {name}": column.detach().reshape(batch, -1) for name, column in kept.items()}
