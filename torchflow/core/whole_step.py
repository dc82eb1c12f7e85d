"""A filter's step, compiled whole, so that many steps run without returning to Python."""

import logging
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import is_not
from typing import Any

import torch
from torch import Tensor

from ..inspection.captured_tensors import Slices
from ..kernels import Runner
from ..kernels.faults import Fault, deferred
from ..kernels.first_use import compare
from ..kernels.routes import is_small
from ..kernels.runner import remembered
from ..kernels.scanning.batch_scan import BatchScan, UnrolledScan
from ..kernels.scanning.scan import Scan
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord, take
from ..numerics.errors import pass_on_memory_error
from ..numerics.internals import lack, transformed, version_of
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import Columns, has_values
from ..observers.base import Observer
from ..statespace.inputs import during
from ..statespace.observations import Frame, Frames
from .step import FilterStep, Outcome

FEWEST_STEPS = 8  # in a call, for which it is worth compiling the step whole
_CHECKED = 32  # particles, on first use
_WORK_PER_CALL = 3e8  # operations; about a tenth of a second, after which Ctrl-C is heard
_GPU_SPEED = 1000  # over a CPU core's
_MOST_BESIDE = 2**28  # entries of noise and of parameters' gradients, that a call holds
_log = logging.getLogger("torchflow")


def last_obstacle(runner: Runner) -> str | None:
    """Return what kept a filter's last run from being compiled whole, if anything did."""
    return runner.memo.get(WholeStep)


def _layout(tensors: Iterable[Tensor], skip: int = 0) -> Hashable:
    return tuple([(tensor.shape[skip:], tensor.dtype) for tensor in tensors])


class WholeStep:
    """Runs stretches of steps as one call of compiled code, with the observers that allow of it.

    Args:
        step: The step.
        observers: Its observers.
        y: The run's observations, shape ``(T, B, m)``.
        long: Whether there are steps enough to repay compiling.

    Attributes:
        obstacle: Why Python must run the time loop; None as long as nothing says that it must.
        waiting: The observers that are not compiled in, and must be shown the steps afterwards.
        held: The tensors that the step reads without being given them.
        key: All that decides the step's operations. Steps with equal keys share their code.
        scans: The compiled code for each kind of step, such as those with gaps or with gradients.
    """

    def __init__(self, step: FilterStep, observers: list[Observer], y: Tensor, long: bool) -> None:
        self.step, self.runner = step, step.bound.runner
        self.backend = self.runner.backend_for(y)
        self.scans: dict[tuple[Hashable, ...], Any] = {}
        self.obstacle = self.runner.memo[WholeStep] = self._circumstance(y, long)
        if not self.obstacle:  # what follows from the call itself is not worth logging
            self._note(step.obstacle(y.shape[1]) or self._model_obstacle())
        if self.obstacle:
            return
        self.compiled = [observer for observer in observers if self._compiles(observer)]
        self.waiting = [observer for observer in observers if observer not in self.compiled]
        contents = self.contents = step.contents()
        if contents.unknown:
            self._note(
                f"the filter holds a {contents.unknown.__name__}, whose changes cannot be seen"
            )
        read = [*self._model_tensors(), *contents.tensors]
        self.held = list({id(tensor): tensor for tensor in read}.values())
        places = {id(tensor): place for place, tensor in enumerate(self.held)}
        self.key: Hashable = (
            (
                type(self),
                contents.structure,
                step.bound.structure,
                *[o.structure for o in self.compiled],
            ),
            (_layout(self.held), *[(places[id(t)], t.requires_grad) for t in read]),
        )

    @property
    def falls_back_to_replay(self) -> bool:
        """Whether the step is to be replayed, should it meet an obstacle here."""
        return self.step.replayable

    @property
    def serves_online(self) -> bool:
        """Whether its code alone makes the next state, so that ``Online`` may call that."""
        return bool(self.scans) and not (self.obstacle or self.waiting)

    def serves(self, carried: Columns | None) -> bool:
        """Return whether it can take the steps that follow a carried state, or the first step."""
        return carried is not None and not self.obstacle

    def _circumstance(self, y: Tensor, long: bool) -> str | None:
        if failure := self._failure():
            return failure
        if transformed() or not has_values(y):
            return "a torch.func transform, or tensors without values"
        return None if long else f"a call of fewer than {FEWEST_STEPS} steps"

    def _failure(self) -> str | None:
        """Return why a part that this step needs could not be compiled. It needs the kernels."""
        return lack() or next(iter(self.runner.failures.values()), None)

    def _model_obstacle(self) -> str | None:
        large = [function for function in self.step.bound.functions if not is_small(function)]
        return f"torch evaluates {large[0].name}" if large else None

    def _model_tensors(self) -> list[Tensor]:
        return self.step.bound.lasting

    def _compiles(self, observer: Observer) -> bool:
        return observer.compilable and bool(self.step.per_particle)

    def _kind_of(self, carried: Columns, given: list[Tensor]) -> Hashable:
        """Return what the code depends on in its arguments. It serves any number of particles."""
        shapes = [(k, _layout([v], 1 + (k in self.step.per_particle))) for k, v in carried.items()]
        return *shapes, _layout(given, 2)

    def _steps_per_call(self, scan: Any, batch: int) -> int:
        speed, count = 1 if self.backend.device.type == "cpu" else _GPU_SPEED, self.step.count
        beside = 1 + scan.noise_size(batch, count) + scan.held_size * batch * (not scan.over_batch)
        steps = min(_WORK_PER_CALL * speed / (scan.cost * batch * count), _MOST_BESIDE / beside)
        return max(1, int(steps))

    def _note(self, obstacle: str | None) -> None:
        self.obstacle = self.runner.memo[WholeStep] = obstacle
        if obstacle and not self.falls_back_to_replay:
            _log.info("Python runs the time loop: %s", obstacle)

    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> list[Outcome] | None:
        """Return the stacked outcomes of some steps, in parts; or None if Python must take them.

        Args:
            before: The carried state before the steps.
            frames: The data. Of the steps from ``start`` to ``stop``, all are idle or none is.
            start: The index of the first step among the frames.
            stop: The index after the last.
            random: The source of noise. It is left as it was if None is returned.
            history: Whether every step's cloud is wanted, even if no observer is waiting.
                Otherwise a part may have its last one alone.
        """
        (y, inputs), kind = frames.between(start, stop), frames.kind(start, stop)
        theirs = {name for observer in self.waiting for name in observer.carries}
        carried = {name: value for name, value in (before or {}).items() if name not in theirs}
        given, sizes = [y, *inputs.values()], (y.shape[1], self.step.count)
        wanted = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (*carried.values(), *given, *self.held)
        )
        parts: list[Outcome] = []
        with torch.set_grad_enabled(wanted), suppress(Fault), random.rewound_on_error():
            key = kind.gaps, kind.idle, wanted, *inputs, self._kind_of(carried, given)
            if (scan := self._scan(key, carried, kind)) is None:
                return None
            length = self._steps_per_call(scan, y.shape[1])
            for first in range(0, len(y), length):
                if parts:
                    carried = {name: column[-1] for name, column in parts[-1].carried.items()}
                if len(y) > length:
                    given = [
                        y[first : first + length],
                        *during(inputs, first, first + length).values(),
                    ]
                noise = random.ahead(len(given[0]), scan.noise_size(*sizes))
                made = scan(carried, given, self.held, noise, history or bool(self.waiting))
                parts.append(
                    Outcome({name: made.pop(name) for name in carried or scan.starts}, made)
                )
            return parts
        return None  # after a fault, Python finds the step and the error

    def is_stale(self) -> bool:
        """Return whether the step's parts have changed in more than their tensors' values."""
        if self.obstacle:
            return False
        now, then = self.step.contents(), self.contents
        return now.structure != then.structure or any(map(is_not, now.tensors, then.tensors))

    def scan_for(self, gaps: bool, idle: bool) -> Scan | None:
        """Return the code that has been used for such steps without gradients, if any has."""
        kind = gaps, idle, False
        return next((scan for key, scan in self.scans.items() if key[:3] == kind), None)

    def _scan(self, key: tuple[Hashable, ...], carried: Columns, kind: Frame) -> Any:
        if key not in self.scans and not self._failure():
            try:
                code = self.key, key, self.backend
                self.scans[key] = remembered(code, lambda: self._compile(carried, kind))
            except Fault:
                if not self._failure():
                    raise
            except Exception as error:
                self.runner.give_up(type(self), error)
        if isinstance(found := self._failure() or self.scans[key], str):
            self.scans.pop(key, None)
            self._note(found)
            return None
        return found

    def _one_step(
        self, kind: Frame, carried: Columns, given: list[Tensor], random: Random
    ) -> Columns:
        """Return all that a step and its compiled observers make, given y and the inputs."""
        y, inputs = given[0], dict(zip(kind.inputs, given[1:], strict=True))
        frame = replace(kind, y=y, inputs=inputs, blank=y.isnan().all(1) if kind.gaps else None)
        count = (
            carried["log_weights"].shape[1]
            if carried and self.step.per_particle
            else self.step.count
        )
        after, report = replace(self.step, count=count)(carried or None, frame, random)
        self.carries = list(after)
        made = after | report
        for observer in self.compiled:
            stacked = [{k: v[None] for k, v in part.items()} for part in (made, inputs)]
            found = observer(carried, stacked[0], y[None], stacked[1], 0)
            made |= {name: column[0] for name, column in found.items()}
        return made

    def _compile(self, carried: Columns, kind: Frame) -> Any:
        """Record the step, and compare with the step itself. Return the code, or an obstacle."""
        small, rows = self._examples(carried, kind)
        step, batch = partial(self._one_step, kind), len(rows[0])

        def seeded() -> Random:
            return Random(kind.y.dtype, kind.y.device, private_generator(kind.y))

        def python() -> Columns:
            with self.step.bound.checks.set_aside():
                return _comparable(step(small, rows, seeded()), batch)

        marks = self._marks()
        try:
            expected = python()  # it also examines the functions that are made on first use
        except Exception as error:  # the model's own, which the real step will raise
            pass_on_memory_error(error)
            raise Fault from error
        if self._failure():  # a kernel's, just now
            raise Fault
        if marks != self._marks():
            return "the step changes the filter's own attributes or buffers"
        slices = {k: v for f in self.step.bound.functions for k, v in f.slices.items()}
        try:
            scan = self._built(partial(step, random=seeded()), small, rows, slices)
        except (CannotRecord, Unsupported) as reason:
            return str(reason)
        scan.starts = self.carries
        with torch.no_grad(), suppress(Fault), deferred(False):
            count = min(self.step.count, _CHECKED)
            noise = seeded().ahead(1, scan.noise_size(batch, count))
            found = scan(small, [row[None] for row in rows], self.held, noise, True)
            compare(_comparable(found, batch), expected, python, "a whole step")
        return scan

    def _examples(self, carried: Columns, kind: Frame) -> tuple[Columns, list[Tensor]]:
        """Return a carried state, and a step's y and inputs, on which to check the code."""
        small = {name: _ends(value) for name, value in carried.items()}
        each = self.step.per_particle
        if each:  # those of most weight, since the others may have failed
            order = small["log_weights"].argsort(descending=True)[:, :_CHECKED]
            small = {k: take(v, order) if k in each else v for k, v in small.items()}
            small["log_weights"] = small["log_weights"].log_softmax(-1)
        return small, [_ends(x) for x in (kind.y, *kind.inputs.values())]

    def _built(self, step: Any, carried: Columns, given: list[Tensor], slices: Slices) -> Any:
        scan = self._recorded(step, carried, given, slices)
        scan.build(self.backend)
        return scan

    def _recorded(self, step: Any, carried: Columns, given: list[Tensor], slices: Slices) -> Scan:
        each = self.step.per_particle
        if self.step.over_batch:
            with suppress(CannotRecord, Unsupported):
                return UnrolledScan(step, carried, given, self.held, slices, each)
            return BatchScan(step, carried, given, self.held, slices, each)
        one = {k: v[:, :1] if k in each else v for k, v in carried.items()}
        return Scan(step, one, given, self.held, slices, each)

    def _marks(self) -> Hashable:
        contents = self.step.contents()
        return contents.structure, *[(id(t), version_of(t)) for t in contents.tensors]


def _ends(values: Tensor) -> Tensor:
    """Return the first sequence and the last. With two, a step that mixes them is found out."""
    return torch.cat([values[:1], values[-1:]]).detach()


def _comparable(columns: Columns, batch: int) -> Columns:
    """Return the values to compare: weights in place of logs, and no rounding compensation."""
    kept = {name: column for name, column in columns.items() if name != "compensation"}
    kept["log_weights"] = kept["log_weights"].exp()
    return {f"value of {name}": column.detach().reshape(batch, -1) for name, column in kept.items()}
