"""``torchflow run``: filter a table, a block of rows at a time."""

import csv
import itertools
import math
import re
import shlex
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..filtering.particle_filter import ParticleFilter
from ..filtering.result import FilterResult
from ..kernels import Runner
from ..report.monitor import TensorBoardMonitor, squared_error
from .filtering import build_filter, log_writer, progress
from .loading import load_model
from .output import as_text, atomic
from .recording import Recording, Row

_BLOCK = 128


def _numbers(rows: list[Row], part: str) -> Tensor:
    return torch.tensor([getattr(row, part) for row in rows], dtype=torch.float64, device="cpu")


def _filtered(
    pf: ParticleFilter,
    recording: Recording,
    generator: torch.Generator,
    monitor: TensorBoardMonitor | None,
) -> Iterator[tuple[list[Row], FilterResult]]:
    rows, state, done = iter(recording), None, 0
    while block := list(itertools.islice(rows, _BLOCK)):
        inputs = _numbers(block, "inputs") if block[0].inputs else None
        y, known = _numbers(block, "observations"), len(block[0].truth)
        if monitor and known:
            monitor.set_truth(_numbers(block, "truth"), first_step=done)
        try:
            if not done and known > (size := pf.model.prepare(y, inputs, Runner())[1].dimension):
                raise ValueError(
                    f"--truth names {known} columns, but the state has {size} component(s)."
                )
            result = pf(y, inputs, generator, monitor, state=state)
        except ValueError as error:
            raise ValueError(_in_file_terms(str(error), recording, block, done)) from error
        yield block, result
        state, done = result.state, done + len(block)


def _in_file_terms(message: str, recording: Recording, block: list[Row], done: int) -> str:
    """Restate one of the library's errors with lines and options, in place of steps and shapes."""
    if width := re.search(r"observation function returns (\d+)", message):
        given = len(block[0].observations)
        return f"--observations names {given} column(s), but the model observes {width[1]}."
    message = message.replace("Pass inputs=.", "Pass --inputs or --time.")
    path = recording.table.path
    return re.sub(
        r"(?<=[Aa]t )step (\d+), sequence 0",
        lambda m: f"{path}, line {block[int(m[1]) - done].line}",
        message,
    )


def _write(
    table: Any, block: list[Row], result: FilterResult, time: str | None, first: bool
) -> None:
    deviations = result.covariance.diagonal(0, -2, -1).clamp_min(0).sqrt()
    columns = {"mean": result.mean, "sd": deviations, "mode": result.mode_probabilities}
    present = {name: values for name, values in columns.items() if values is not None}
    if first:
        names = [f"{name}_{i}" for name, values in present.items() for i in range(values.shape[1])]
        table.writerow([*([as_text(time)] if time else []), *names, "ess"])
    numbers = torch.cat([*present.values(), result.ess[:, None]], 1).cpu().numpy()
    for row, values in zip(block, numbers, strict=True):
        table.writerow([*([row.time] if time else []), *map(str, values)])


def run(arguments: Namespace) -> None:
    """Filter ``arguments.data``, write ``arguments.out``, and print a summary."""
    a = arguments
    for source in a.data, a.model.rpartition(":")[0]:
        if a.out.exists() and Path(source).exists() and a.out.samefile(source):
            raise ValueError(f"--out names the input file {source}. Choose another name.")
    recording = Recording(
        a.data, a.observations, a.inputs, a.truth, a.time, a.encoding, a.decimal, a.date_order
    )
    model = load_model(a.model)
    pf = build_filter(model, a.proposal, a.particles, a, ess_threshold=0.5)
    generator = torch.Generator(a.device).manual_seed(a.seed)
    ess = errors = compared = log_likelihood = 0.0
    with (
        atomic(a.out) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as file,
        log_writer(a.logdir) as writer,
        progress(recording.length, "filtering") as bar,
    ):
        table, monitor = (
            csv.writer(file, lineterminator="\n"),
            writer and TensorBoardMonitor(writer),
        )
        for index, (block, result) in enumerate(_filtered(pf, recording, generator, monitor)):
            _write(table, block, result, a.time, first=not index)
            ess, log_likelihood = ess + float(result.ess.sum()), float(result.log_likelihood)
            if a.truth and result.state:
                squares = squared_error(
                    result.mean.cpu(), _numbers(block, "truth"), result.state.angular
                )
                errors, compared = (
                    errors + float(squares.nansum()),
                    compared + int(squares.isfinite().sum()),
                )
            bar.update(len(block))
    print(f"Wrote {recording.length} rows to {a.out}")
    print(f"Log-likelihood: {log_likelihood:.2f}")
    print(f"Mean ESS: {ess / recording.length:.1f} of {a.particles}")
    if a.truth:
        print(
            f"RMSE: {math.sqrt(errors / compared):.4g}"
            if compared
            else "RMSE: no row has all of --truth"
        )
    if a.logdir:
        print(f"Curves: tensorboard --logdir {shlex.quote(str(a.logdir))}")
