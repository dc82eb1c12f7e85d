"""The filter's step, compiled whole, so that many steps run without returning to Python."""

import logging
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.faults import Fault
from ..kernels.first_use import Outcome, compare
from ..kernels.routes import is_small
from ..kernels.runner import remembered
from ..kernels.scanning.scan import Scan
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord
from ..numerics.internals import transformed
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import has_values
from ..observers.alarms import listening
from ..smc.particle_step import FilterStep
from ..statespace.inputs import Inputs, during
from ..statespace.observations import Frame
from .result import Columns, everything_in
from .state import FilterState

_PARTICLES = "particles", "log_weights", "ancestors", "modes", "roots"
_CARRIED = "particles", "log_weights", "modes", "roots", "log_likelihood", "compensation"
_JUDGING = "suspicion", "varied"
_CHECKED = 32  # particles, on first use
_WORK_PER_CALL = 3e8  # operations; about a tenth of a second, after which Ctrl-C is heard
_log = logging.getLogger("torchflow")


def _settings(part: Any) -> tuple[type, str]:
    public = {k: v for k, v in vars(part).items() if k[0] != "_" and not isinstance(v, nn.Module)}
    return type(part), repr(public)


def _layout(tensors: Any, skip: int = 0) -> Hashable:
    return tuple([(tensor.shape[skip:], tensor.dtype) for tensor in tensors])


class WholeStep:
    """Runs stretches of steps for one bound model, where they can be compiled."""

    def __init__(self, filter_step: FilterStep) -> None:
        bound, sampler = filter_step.bound, filter_step.sampler
        self.scans: dict[tuple[Any, ...], Scan | None] = {}
        self.filter_step, self.runner = filter_step, bound.submodels[0].cache.runner
        self.held = list({id(tensor): tensor for tensor in bound.lasting}.values())
        places = {id(tensor): place for place, tensor in enumerate(self.held)}
        self.key: Hashable = (
            type(filter_step).__name__,
            (
                filter_step.lookahead,
                filter_step.innovations,
                bound.marginalised,
                bound.space,
            ),
            (_settings(sampler), _settings(sampler.proposal)),
            tuple([submodel.structure for submodel in bound.submodels]),
            (_layout(self.held), *[(places[id(t)], t.requires_grad) for t in bound.lasting]),
        )

    def __call__(
        self,
        state: FilterState,
        y: Tensor,
        inputs: Inputs,
        kind: Frame,
        random: Random,
        history: bool,
    ) -> list[Columns] | None:
        """Return the columns of ``y (T, B, m)`` in parts, or None if Python must run it.

        They include any alarms that are light, and may then have only the last particles.

        Args:
            state: That before the first of these steps.
            y: Either each row is idle, or none is.
            inputs: Theirs.
            kind: The first of the frames, with ``gaps`` set if any has one.
            random: It is left as it was if None is returned.
            history: Whether each step's particles are wanted.
        """
        batch, count = state.log_weights.shape
        usable = self.runner.is_native(y) and has_values(y) and not transformed()
        if not usable or self.filter_step.sampler.in_parts(batch * count):
            return None
        carried, given = self._carried(state), [y, *inputs.values()]
        wanted = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (*carried.values(), *given, *self.held)
        )
        history |= listening() and "suspicion" not in carried
        with torch.set_grad_enabled(wanted):
            key = kind.gaps, kind.idle, wanted, *carried, *inputs, _layout(given, 2)
            if (scan := self._scan(key, state, kind)) is None:
                return None
            parts, length = (
                list[Columns](),
                max(1, int(_WORK_PER_CALL / (scan.cost * batch * count))),
            )
            try:
                with random.rewound_on_error():
                    for start in range(0, len(y), length):
                        if parts:
                            carried = {name: parts[-1][name][-1] for name in carried}
                        if len(y) > length:
                            given = [y[start : start + length]]
                            given += during(inputs, start, start + length).values()
                        noise = random.ahead(len(given[0]), scan.noise_size(batch, count))
                        parts.append(scan(carried, given, self.held, noise, history))
            except Fault:  # Python finds the step, and the error
                return None
        return parts

    def _carried(self, state: FilterState) -> Columns:
        alarms = self.filter_step.alarms
        judging = listening() and alarms.light and state.suspicion is not None
        judging = judging and (state.varied is not None or not alarms.still)
        names = _CARRIED + _JUDGING[: judging + (judging and bool(alarms.still))]
        return {name: value for name in names if (value := getattr(state, name)) is not None}

    def _scan(self, key: tuple[Any, ...], state: FilterState, kind: Frame) -> Scan | None:
        if key not in self.scans:
            whole = self.key, key, "varied" in key and self.filter_step.alarms.still
            try:
                self.scans[key] = remembered(whole, lambda: self._compile(state, kind))
            except Fault:
                return None
            except Exception as error:
                self.runner.give_up(error)
                return None
        return self.scans[key]

    def judging_scan(self, gaps: bool, idle: bool) -> Scan | None:
        """Return one that it has used for such steps, with the alarms and without gradients."""
        kind, scans = (gaps, idle, False), self.scans.items()
        return next((scan for key, scan in scans if key[:3] == kind and "suspicion" in key), None)

    @property
    def hopeless(self) -> bool:
        """Whether a step has been found that cannot be compiled."""
        return None in self.scans.values()

    def _compile(self, state: FilterState, kind: Frame) -> Scan | None:
        """Trace on one particle. Then compare with the step itself, on a few."""
        submodels = self.filter_step.bound.submodels
        if large := [
            f for submodel in submodels for f in submodel.cache.functions if not is_small(f)
        ]:
            _log.info("Python runs the time loop: torch evaluates %s", large[0].name)
            return None
        small = {name: value[:1] for name, value in self._carried(state.detach()).items()}
        order = small["log_weights"][0].argsort(descending=True)[:_CHECKED]
        small = {k: v[:, order] if k in _PARTICLES else v for k, v in small.items()}
        small["log_weights"] = small["log_weights"].log_softmax(-1)
        rows = [x.detach()[:1] for x in (kind.y, *kind.inputs.values())]

        def step(carried: dict[str, Any], given: list[Tensor], random: Random) -> Columns:
            blank = given[0].isnan().all(1) if kind.gaps else None
            inputs = dict(zip(kind.inputs, given[1:], strict=True))
            frame = replace(kind, y=given[0], inputs=inputs, blank=blank)
            filter_step = replace(self.filter_step, count=carried["log_weights"].shape[1])
            made = everything_in(filter_step(before := replace(state, **carried), frame, random))
            if "suspicion" not in carried:
                return made
            stacked: Any = [{k: v[None] for k, v in part.items()} for part in (made, inputs)]
            alarms = self.filter_step.alarms(before, stacked[0], frame.y[None], stacked[1], 0)
            return made | {name: column[0] for name, column in alarms.items()}

        def seeded() -> Random:
            return Random(kind.y.dtype, kind.y.device, private_generator(kind.y))

        def python() -> Outcome:
            with self.filter_step.bound.checks.set_aside():
                return _outcome(step(small, rows, seeded()))

        try:
            expected = python()  # it also examines the functions that are made on first use
        except Exception as error:  # the model's own, which the real step will raise
            raise Fault from error
        one = {k: v[:, :1] if k in _PARTICLES else v for k, v in small.items()}
        try:
            scan = Scan(partial(step, random=seeded()), one, rows, self.held, _PARTICLES)
        except (CannotRecord, Unsupported) as reason:
            _log.info("Python runs the time loop: %s", reason)
            return None
        with torch.no_grad(), suppress(Fault):
            noise = seeded().ahead(1, scan.noise_size(1, len(order)))
            found = scan(small, [row[None] for row in rows], self.held, noise, True)
            compare(_outcome(found), expected, python, "a whole step")
        return scan


def _outcome(columns: Columns) -> Outcome:
    """The compensation is nothing but rounding, and a failed particle's log weight is -inf."""
    kept = {name: column for name, column in columns.items() if name != "compensation"}
    kept["log_weights"] = kept["log_weights"].exp()
    return {f"value of {name}": column.detach().reshape(1, -1) for name, column in kept.items()}
