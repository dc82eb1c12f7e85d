"""The route on which a step is scalar code, and many steps are one launch."""

from collections.abc import Collection, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..inspection.captured_tensors import Slices
from ..kernels.faults import Fault
from ..kernels.routes import is_small
from ..kernels.scanning.launch import Launch
from ..kernels.scanning.scan import Scan
from ..kernels.scanning.tables import Segment
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord, take
from ..numerics.internals import lack
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, moved_to
from ..observers.base import Observer
from ..statespace.observations import Frame
from .compiled_route import CompiledRoute, layout_of
from .step import FilterStep

_CHECKED = 32  # particles, on first use
_WORK_PER_CALL = 3e8  # operations; about a tenth of a second, after which Ctrl-C is heard
_GPU_SPEED = 1000  # over a CPU core's
_MOST_BESIDE = 2**28  # entries of noise and of parameters' gradients, that a call holds
_MOST_LAUNCHES = 64  # whose layouts a route keeps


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
        shapes = [(k, layout_of([v], 1 + (k in each))) for k, v in carried.items()]
        return frozenset(shapes), layout_of(given, 1), not self.shares_code and self.step.count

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
        step = partial(
            self._one_step, kind, 1 if each else self.step.count, random=Random.private(kind.y)
        )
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


def _ends(values: Tensor) -> Tensor:
    """Return the first sequence and the last. With two, a step that mixes them is found out."""
    return torch.cat([values[:1], values[-1:]]).detach()
