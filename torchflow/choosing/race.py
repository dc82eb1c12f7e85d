"""Race filters within a time limit. Those that fall clearly behind leave, and the rest go on."""

import math
import time
import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ..core.routes import FEWEST_STEPS
from ..gaussian.gaussian_filter import GaussianFilter
from ..numerics.errors import AccuracyWarning, first_line, require_count
from ..smc.particle_filter import ParticleFilter
from ..statespace.base_model import Model
from ..statespace.linearity import is_linear_gaussian
from .candidates import candidates_for
from .course import Course
from .table import Comparison, Entry

_FIRST_RUNS, _MOST_AT_ONCE = 4, 16
_ENTRY_SHARE = 0.6  # of the time, after which no more filters are let in
_AS_FAST, _CLEARLY = 2.0, 2.0  # a ratio of times, and a difference in standard errors


def _standard_error(values: Tensor) -> float:
    return float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else math.nan


class _Racer:
    """A filter in the race, with its row of the table and all its errors so far."""

    def __init__(self, entry: Entry, model: Model, course: Course, generator: Any) -> None:
        self.entry, self.course, self.generator = entry, course, generator
        self.filter, self.scores = entry.candidate.build(model), list[tuple[Tensor, Tensor]]()

    def timed(self, runs: range, steps: int) -> tuple[Tensor, Tensor] | None:
        """Return the scores of some runs, and note their time or their failure."""
        began = time.perf_counter()
        try:
            found = self.course.run(self.filter, runs, steps, self.generator)
            found[0].sum().item()  # waits for the device
        except Exception as error:  # one filter's fault is no reason to stop the others
            self.entry.failure = first_line(error)
            return None
        self.entry.seconds_per_step = (time.perf_counter() - began) / len(runs) / len(found[0])
        return found

    def go_to(self, runs: int) -> None:
        """Filter the sequences up to this number, and bring the row up to date."""
        entry = self.entry
        if found := self.timed(range(entry.runs, runs), len(self.course.y)):
            self.scores.append(found)
            errors, inside = (torch.cat(part, 1) for part in zip(*self.scores, strict=True))
            self.errors, entry.runs = errors, runs
            if self.course.truth is not None:
                entry.coverage = float(inside.nanmean())
            elif len(self.scores) == 1:
                with suppress(ValueError):  # a law without a mean predicts nothing
                    entry.coverage = self.course.predictive_coverage(self.filter, self.generator)
            means = self.course.independent(errors)
            entry.error, entry.standard_error = float(means.mean()), _standard_error(means)

    def seconds_to(self, runs: int) -> float:
        """Return how long ``go_to`` should take."""
        return (runs - self.entry.runs) * len(self.course.y) * self.entry.seconds_per_step

    def is_beaten_by(self, other: "_Racer") -> bool:
        """Return whether another is about as fast, and clearly better on the same data."""
        lead = self.course.independent(self.errors - other.errors)
        quick = other.entry.seconds_per_step <= _AS_FAST * self.entry.seconds_per_step
        rounding = 1e-6 * abs(self.entry.error)
        believed = other.entry.unbiased or self.course.truth is not None
        return (
            believed and quick and float(lead.mean()) > _CLEARLY * _standard_error(lead) + rounding
        )


def _is_unbiased(racer: _Racer) -> bool:
    bound, built = racer.course.bound, racer.filter
    if isinstance(built, ParticleFilter):
        exact = built.proposal.unbiased or bound.traits(starting=True).linear
        return exact and not built.regularise
    return isinstance(built, GaussianFilter) and is_linear_gaussian(bound)


@torch.no_grad()
def compare(
    model: Model,
    y: Any = None,
    inputs: Any = None,
    *,
    truth: Any = None,
    steps: int = 100,
    seconds: float = 60,
    generator: torch.Generator | None = None,
) -> Comparison:
    """Race the filters and settings that suit a model, and return their table.

    ``print`` the table, or call its ``best()`` for a ready filter.

    Args:
        model: The system.
        y: Observations, shape ``(T, [B], m)``. Without them, data are simulated from the model.
        inputs: The model's inputs. For a simulation, those of one sequence.
        truth: The true states that go with ``y``, or their leading components. Filters are ranked
            by their error if the truth is known, and else by the log-likelihood of ``y``.
        steps: The length of a simulated sequence, unless the inputs set it.
        seconds: The time allowed, with compilation. A filter's call is never cut short, so the race
            may overrun by one of those.
        generator: The source of noise; torch's global one by default.
    """
    if not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be a positive number, not {seconds!r}.")
    began = time.perf_counter()
    course = Course.of(model, y, inputs, truth, require_count("steps", steps), generator)
    rows = [Entry(candidate) for candidate in candidates_for(course.bound)]
    layout = "racing filters: {bar} {n:.0f} of {total:.0f} s"
    bar = tqdm(total=seconds, bar_format=layout, leave=False, disable=None)

    def left() -> float:
        spent = time.perf_counter() - began
        bar.update(min(spent, seconds) - bar.n)
        return seconds - spent

    with bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the table shows what they would say
        runs, racers = min(_FIRST_RUNS, course.runs), list[_Racer]()
        for entry in rows:
            if racers and left() < (1 - _ENTRY_SHARE) * seconds:
                entry.failure = "not tried, for lack of time"
                continue
            racer = _Racer(entry, model, course, generator)
            if all(racer.timed(range(runs), FEWEST_STEPS) for _ in ("to compile", "to be timed")):
                if racers and racer.seconds_to(runs) > left() / 3:
                    entry.failure = "too slow for the time allowed"
                else:
                    racer.go_to(runs)
            if not entry.failure:
                entry.unbiased = _is_unbiased(racer)
                racers.append(racer)
        scored = list(racers)
        while runs < course.runs:
            for racer in racers if runs > _FIRST_RUNS else ():
                racer.entry.beaten = any(map(racer.is_beaten_by, racers))
            racers = [racer for racer in racers if not (racer.entry.beaten or racer.entry.failure)]
            each = sum(racer.seconds_to(runs + 1) for racer in racers)
            affordable = int(0.6 * left() / each) if racers else 0
            if (more := min(runs, _MOST_AT_ONCE, course.runs - runs, affordable)) < 1:
                break
            runs += more
            for racer in racers:
                racer.go_to(runs)
                left()
            racers = [racer for racer in racers if not racer.entry.failure]
    if course.truth is None:
        _check_likelihoods(scored, course)
    return Comparison(model, _ranked(rows), course.truth is not None)


def _check_likelihoods(racers: list[_Racer], course: Course) -> None:
    """Put approximate likelihoods on the scale of the best unbiased one that can be trusted.

    One that claims to be higher than that is wrong, and counts as lower by as much.
    """
    sound = [r for r in racers if r.entry.unbiased and not course.doubted[id(r.filter)]]
    best = min(sound, key=lambda r: (r.entry.beaten, r.entry.error), default=None)
    for racer in (racer for racer in racers if not racer.entry.unbiased):
        racer.entry.checked = best is not None
        if best:
            runs = min(best.entry.runs, racer.entry.runs)
            gap = course.independent(racer.errors[:, :runs] - best.errors[:, :runs]).mean()
            racer.entry.error = best.entry.error + abs(float(gap))


def _ranked(rows: list[Entry]) -> list[Entry]:
    """Order rows by error. One that left early cannot come first by the luck of its few runs."""
    least = min((row.error for row in rows if not (row.beaten or row.failure)), default=0)
    scored = [row for row in rows if not row.failure]
    scored.sort(key=lambda row: (max(row.error, least), row.beaten, row.seconds_per_step))
    return scored + [row for row in rows if row.failure]
