"""A gradient of the deep Markov model, beside a loop written by hand: time, memory and launches."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torchflow
from torchflow.core.deferred_observers import JUDGED_EVERY
from torchflow.numerics import tensors

from .common import Experiment, options
from .launches import Operations
from .learn_chorales import WINDOW, build
from .learning import music
from .speed import by_hand
from .speed.measuring import apart, in_turns, peak_mib

CASES = ("bootstrap", 8), ("bootstrap", 100), ("learned", 8), ("learned", 100), ("shared", 8)
WAYS = "by hand", "compiled", "eager"


def batch(data: Path | None) -> Tensor:
    """Return the openings of eight pieces."""
    pieces = (music.read_chorales(data) if data else music.invented_chorales())["train"]
    return torch.stack([piece[:WINDOW] for piece in pieces[:8]], 1)


def gradient(
    way: str, name: str, count: int, y: Tensor, backend: str | None = None
) -> Callable[[], None]:
    """Return a call that takes one gradient. The shared flow's rival is the learned loop."""
    torch.manual_seed(0)
    name = "learned" if (way, name) == ("by hand", "shared") else name
    pf = build("dmm", name, 16, 64, count, resampling_gradient="detach", alarms=way != "no alarms")
    pf = pf.to(y.device).compile("eager" if way == "eager" else backend)

    def work() -> None:
        pf.zero_grad()
        if way == "by hand":
            total = by_hand.log_likelihood(pf.model, getattr(pf.proposal, "q", None), y, count)
        else:
            total = pf(y).log_likelihood
        total.mean().backward()

    return work


def times(name: str, count: int, y: Tensor, seconds: float) -> list[float]:
    """Return each way's least time for a gradient, and the share of it that alarms add.

    The share has turns of its own, since a call is faster just after one that runs the same code.
    """
    works = [gradient(way, name, count, y) for way in WAYS]
    quiet, judging = (gradient(way, name, count, y) for way in ("no alarms", "compiled"))

    def judge() -> None:
        with mock.patch("torchflow.core.deferred_observers.JUDGED_EVERY", 1):
            judging()

    hand, ours, eager, judged = in_turns([*works, judge], seconds)
    seldom = (judged - ours) / JUDGED_EVERY
    with_alarms, without = in_turns([works[1], quiet], seconds / 3)
    return [hand, ours + seldom, eager, (with_alarms + seldom) / without - 1]


def memory(way: str, name: str, count: int, y: Tensor, threads: int) -> float:
    """Return the MiB that a training call adds to the peak, on some copies of the batch."""
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", torchflow.AccuracyWarning)
    work = gradient(way, name, count, y.repeat(1, 32 if count < 100 else 4, 1))
    work()
    return peak_mib(work, y.device.type)


def operations(way: str, name: str, count: int, y: Tensor) -> list[float]:
    """Return the launches and host reads for each step, forward and back, on a GPU's paths.

    Give it data on a CPU. There the kernels of a graph are launched, and counted, one by one.
    """
    found = []
    with mock.patch.object(tensors, "_READ_THE_HOST", False):
        for steps in 12, 24:
            work = gradient(way, name, count, y[:steps], "cuda")
            work(), work()  # the second call makes the graphs
            with Operations() as counted:
                work()
            found.append([counted.launches, counted.reads])
    return [(long - short) / 12 for short, long in zip(*found, strict=True)]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="chorales.json; random keys if it is left out")
    arguments = parser.parse_args(argv)
    experiment = Experiment("hand-loops", arguments)
    if not experiment.quick:  # or memory that the warm-up has freed would hide the peak
        os.environ["MALLOC_MMAP_THRESHOLD_"] = "16384"
    y, speeds, costs = batch(arguments.data).to(experiment.device), [], []
    for name, count in CASES[: 1 if experiment.quick else None]:

        def measure(what: str, *work: Any, case: str = f"{name}/{count}") -> Any:
            return experiment.measure(f"{case}/{what}", *work)

        seconds = 0 if experiment.quick else 12
        hand, ours, eager, alarms = measure("times", times, name, count, y, seconds)
        speeds.append([name, count, 1000 * hand, ours / hand, eager / hand, alarms])
        counts = [
            measure(f"operations/{way}", operations, way, name, count, y.cpu()) for way in WAYS[:2]
        ]
        costs.append([name, count, counts[0][0], *counts[1]])
        if not experiment.quick:  # each takes a process of its own
            peaks = [
                measure(f"memory/{way}", apart, memory, way, name, count, y, arguments.threads)
                for way in WAYS[:2]
            ]
            costs[-1].append(peaks[1] / peaks[0])
    header = "By hand, ms", "Compiled", "Eager", "Added by alarms"
    experiment.table(
        "Time for a gradient, over the loop's", ("Proposal", "Particles", *header), speeds
    )
    columns = ["Launches by hand", "Ours", "Our host reads"] + ["Peak memory, over the loop's"] * (
        not experiment.quick
    )
    experiment.table(
        "Memory, and operations for a step", ("Proposal", "Particles", *columns), costs
    )


if __name__ == "__main__":
    main()
