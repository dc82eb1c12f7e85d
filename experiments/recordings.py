"""A neuron's counts and a currency's returns: filtered against a grid, and timed beside peers."""

import math
import statistics
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Binomial, Normal

import torchflow

from .common import Experiment, options, seeded, timed
from .fit_volatility import Volatility, exact
from .learning.training import read_columns
from .peers.environments import command, start

PHI, SIGMA, MU = 0.974324, 0.169728, -0.918312
RUNS = 48
PEERS = {  # the library, its options, and its particles
    "smcx": ("smcx", {}, (128, 1024, 8192)),
    "particles": ("particles", {}, (1024, 8192)),
    "particles, quasi-Monte Carlo": ("particles", {"quasi": True}, (1024,)),
}


def thalamus() -> torchflow.StateSpaceModel:
    """Return the model of Heng et al. (2020): in how many of 50 trials a neuron fires."""
    return torchflow.StateSpaceModel(
        initial=Normal(torch.zeros((), dtype=torch.float64), 1),
        transition=lambda x: Normal(0.99 * x, math.sqrt(0.11)),
        observation=lambda x: Binomial(50, logits=x),
    )


def _plain(pf: torchflow.ParticleFilter, y: Tensor, inputs: Any, generator: Any) -> Tensor:
    return pf(y, inputs, generator).log_likelihood


ESTIMATORS: list[Any] = [_plain, torchflow.twisted_log_likelihood]


def _autoregression(gain: float, variance: float, first: float) -> dict[str, Any]:
    return {"m": [0.0], "P": [[first]], "A": [[gain]], "Q": [[variance]]}


RECORDINGS = {  # the model, the file's column, and the model as ``peers.protocol`` reads it
    "thalamus": (thalamus, "active", _autoregression(0.99, 0.11, 1.0) | {"trials": 50.0}),
    "gbpusd": (
        lambda: Volatility(PHI, SIGMA, MU).double(),
        "return",
        _autoregression(PHI, SIGMA**2, SIGMA**2 / (1 - PHI**2)) | {"level": MU},
    ),
}


@torch.no_grad()
def accuracy(experiment: Experiment, name: str, model: Any, y: Tensor) -> list[Any]:
    """Run the default proposal once, into TensorBoard, with the grid's means as the truth."""
    truth, count = exact(model, y), 100 if experiment.quick else 50_000
    monitor = torchflow.TensorBoardMonitor(experiment.writer, truth.mean[:, None], prefix=name)
    pf = experiment.filter(model, None, count, ess_threshold=0.5)
    result = pf(y, generator=seeded(0, experiment.device), monitor=monitor)
    gaps = (result.mean[:, 0].cpu() - truth.mean).abs()
    totals = [f"{float(x.log_likelihood):.3f}" for x in (result, truth)]
    return [name, count, float(gaps.max()), float(gaps.square().mean().sqrt()), *totals]


@torch.no_grad()
def ours(
    experiment: Experiment, model: Any, y: Tensor, proposal: Any, twist: bool, count: int
) -> list[float]:
    """Return the log-likelihood's variance, and the seconds of a run: alone, and in a batch."""
    pf = experiment.filter(model, proposal, count, ess_threshold=0.5)
    run = partial(ESTIMATORS[twist], pf, inputs=None, generator=seeded(0, experiment.device))
    copies = y[:, None].expand(-1, 2 if experiment.quick else RUNS, 1)
    run(y[:9]), run(copies[:9])
    (_, alone), (totals, together) = (timed(partial(run, data)) for data in (y, copies))
    return [float(totals.var()), alone, together / RUNS]


def peer(arguments: list[str], count: int) -> list[float]:
    """Return the same for a peer, which runs one at a time."""
    with ExitStack() as stack:
        run = start(stack, arguments)
        run(count, 0)
        totals, seconds = zip(*(run(count, index) for index in range(RUNS)), strict=True)
    return [float(torch.stack(totals).var()), *[statistics.median(seconds)] * 2]


def race(experiment: Experiment, name: str, model: Any, y: Tensor, arguments: Any) -> None:
    """Tabulate variance times seconds. All resample when the ESS is below a half."""
    own = {"twisted": None, "default": None, "bootstrap": torchflow.BootstrapProposal()}
    entrants: list[tuple[str, int, Any]] = [
        (f"torchflow, {label}", count, partial(ours, experiment, model, y, own[label], twist))
        for label, twist in zip(own, (True, False, False), strict=True)
        for count in ((8,) if experiment.quick else (128,) if twist else (128, 1024))
    ]
    for index, (label, (library, flags, counts)) in enumerate(PEERS.items()):
        problem = experiment.folder.resolve() / f"{name}-{index}.npz"
        copies = y[:, None].expand(-1, RUNS, 1).numpy()
        arrays: dict[str, Any] = RECORDINGS[name][2] | flags
        np.savez(problem, y=copies, evidence=True, threshold=0.5, **arrays)
        for count in () if experiment.quick else counts:
            script = [*command(library, arguments.out, arguments.python), str(problem)]
            entrants.append((label, count, partial(peer, script)))
    rows = []
    for label, count, work in entrants:
        variance, alone, batched = experiment.measure(f"{name} {label} {count}", work, count)
        rows.append([label, count, variance, alone, variance * alone, variance * batched])
    header = "Filter", "Particles", "Variance", "Seconds", "Product", "Product, in a batch"
    experiment.table(f"The log-likelihood of `{name}`", header, rows)


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--python", default=sys.executable, help="for the peers; 3.12 or later")
    for name in RECORDINGS:
        parser.add_argument(f"--{name}", type=Path, help="its CSV file; simulated if not given")
    arguments = parser.parse_args(argv)
    experiment, rows = Experiment("recordings", arguments), []
    for name, (build, column, _) in RECORDINGS.items():
        path, model = getattr(arguments, name), build()
        y = read_columns(path, column) if path else model.simulate(1000, generator=seeded(0))[1]
        y, label = y[:5] if experiment.quick else y, name if path else f"{name}, simulated"
        rows.append(experiment.measure(label, accuracy, experiment, label, model, y))
        if path or experiment.quick:
            race(experiment, name, model, y, arguments)
    header = "Data", "Particles", "Largest error of a mean", "RMS", "Log-likelihood", "Exact"
    experiment.table("Against the grid", header, rows)


if __name__ == "__main__":
    main()
