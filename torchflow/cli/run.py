"""``torchflow run``: filter a table, a block of rows at a time."""

import itertools
import math
import re
import shlex
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..core.filter import Filter
from ..core.forecast import Forecast
from ..core.result import FilterResult
from ..kernels import Runner
from ..report.monitor import TensorBoardMonitor
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import is_linear_gaussian
from .filtering import chosen_filter, log_writer, progress
from .loading import load_model
from .output import atomic
from .recording import Recording, Row
from .results import Picture, Summary, Track, bands

_BLOCK = 128


def numbers_in(rows: list[Row], part: str) -> Tensor:
    """Return the "observations", "inputs" or "truth" of some rows."""
    return torch.tensor([getattr(row, part) for row in rows], dtype=torch.float64, device="cpu")


def _bound(pf: Filter, block: list[Row]) -> BoundModel:
    inputs = numbers_in(block, "inputs") if block[0].inputs else None
    return pf.model.prepare(numbers_in(block, "observations"), inputs, Runner())[1]


def _filtered(
    pf: Filter,
    recording: Recording,
    generator: torch.Generator,
    monitor: TensorBoardMonitor | None,
) -> Iterator[tuple[list[Row], FilterResult]]:
    rows, state, done = iter(recording), None, 0
    while block := list(itertools.islice(rows, _BLOCK)):
        inputs = numbers_in(block, "inputs") if block[0].inputs else None
        y, known = numbers_in(block, "observations"), len(block[0].truth)
        if monitor and known:
            monitor.set_truth(numbers_in(block, "truth"), first_step=done)
        try:
            if not done and known > (size := _bound(pf, block).size):
                raise ValueError(
                    f"--truth names {known} columns, but the state has {size} component(s)."
                )
            with warnings.catch_warnings(record=True) as caught:
                result = pf(y, inputs, generator, monitor, state=state)
        except ValueError as error:
            raise ValueError(in_file_terms(str(error), recording, block, done)) from error
        for warning in caught:
            message = in_file_terms(str(warning.message), recording, block, done)
            warnings.warn(message, warning.category, stacklevel=2)
        yield block, result
        state, done = result.state, done + len(block)


def in_file_terms(message: str, recording: Recording, block: list[Row], done: int) -> str:
    """Restate one of the library's errors with lines and options, in place of steps and shapes."""
    if width := re.search(r"observation function returns (\d+)", message):
        given = len(block[0].observations)
        return f"--observations names {given} column(s), but the model observes {width[1]}."
    if blank := re.match(r"inputs has nan at step (\d+), sequence 0, entry (\d+)", message):
        name = recording.numeric[recording.inputs][int(blank[2])]
        place = recording.place(block[int(blank[1]) - done].line, name)
        return f"{place}: an input cannot be missing where the model uses it."
    message = message.replace("ParticleFilter", "--filter particle")
    message = message.replace("GaussianFilter", "--filter gaussian")
    message = message.replace(", pass lookahead=True", "")
    message = message.replace("Pass lookahead=True or use", "Use")
    message = message.replace("Pass inputs=.", "Pass --inputs or --time.")
    message = message.replace("marginalise='auto'", "--marginalise")
    message = message.replace("Pass regularise='shrunk'", "Name no --proposal")
    message, path = message.partition(" The diagnostic `")[0], recording.table.path
    return re.sub(
        r"(?<=[Aa]t )step (\d+), sequence 0",
        lambda m: f"{path}, line {block[int(m[1]) - done].line}",
        message,
    )


def refuse_overwriting(a: Namespace) -> None:
    """Refuse an ``--out`` or a ``--plot`` that would take the place of another file of the call."""
    if a.plot and a.out and a.plot.resolve() == a.out.resolve():
        raise ValueError("--plot and --out name the same file. Choose another name.")
    for option, target in ("--out", a.out), ("--plot", a.plot):
        for source in filter(None, (a.data, a.model.rpartition(":")[0], a.estimates)):
            if target and target.exists() and Path(source).exists() and target.samefile(source):
                raise ValueError(f"{option} names the input file {source}. Choose another name.")


def _forecast(
    pf: Filter, recording: Recording, last: Row, result: Any, steps: int, generator: Any
) -> tuple[Forecast, list[Tensor], list[str]]:
    """Return a forecast, its ``bands`` and its times. Inputs stay as they last were."""
    inputs, times = [list(last.inputs) for _ in range(steps)], [""] * steps
    if recording.time:
        timeline = recording.timeline
        times = [timeline.later(k + 1) for k in range(steps)]
        for k, row in enumerate(inputs):
            row[-1] = float(timeline.ahead(k + 1) - timeline.ahead(k))
    if len(last.inputs) > bool(recording.time):
        warnings.warn("The forecast holds --inputs at the last row's values.", stacklevel=2)
    given, blank = inputs if last.inputs else None, [[math.nan] * len(last.observations)] * steps
    ahead = pf.forecast(result.state, steps, given, generator)
    series, bound = pf.model.prepare(blank, given, Runner())
    gaussian = result.state.as_carried().log_weights.numel() == 1 and is_linear_gaussian(bound)
    return ahead, bands(ahead, bound, series.inputs if gaussian else None), times


def run(arguments: Namespace) -> None:
    """Filter ``arguments.data``, write ``arguments.out``, and print a summary."""
    refuse_overwriting(a := arguments)
    picture = a.plot and Picture(a.plot)
    recording = Recording(
        a.data, a.observations, a.inputs, a.truth, a.time, a.encoding, a.decimal, a.date_order
    )
    if line := recording.table.units_line:
        print(f"Skipped line {line}, as a row of units")
    pf = chosen_filter(load_model(a.model, a.estimates), a)
    generator, summary = torch.Generator(a.device).manual_seed(a.seed), Summary()
    with (
        atomic(a.out) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as file,
        atomic(a.plot) if a.plot else nullcontext() as canvas,
        log_writer(a.logdir) as writer,
        progress(recording.length, "filtering") as bar,
    ):
        track = Track(file, a.time, a.observations if a.forecast else None)
        monitor = writer and TensorBoardMonitor(writer)
        for block, result in _filtered(pf, recording, generator, monitor):
            truth = numbers_in(block, "truth") if a.truth else None
            track.write([row.time for row in block], result)
            summary.add(result, truth)
            if picture:
                picture.add(result, truth)
            bar.update(len(block))
        if a.forecast:
            track.write_forecast(
                *_forecast(pf, recording, block[-1], result, a.forecast, generator)
            )
        if canvas:
            picture.save(canvas)
    print(f"Wrote {recording.length + a.forecast} rows to {a.out}")
    if a.time:
        print(f"Time: {recording.timeline.describe()}")
    print(
        "\n".join(
            summary.lines(result.state.log_weights.shape[-1] if result.state else 0, bool(a.truth))
        )
    )
    if a.logdir:
        print(f"Curves: tensorboard --logdir {shlex.quote(str(a.logdir))}")
