"""Cost against particles, steps, dimension and observations; peak memory; time to compile."""

import os
import tempfile
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torchflow

from . import acoustic
from .common import Experiment, options, seeded, textbook, timed
from .paper_tables import scenario
from .speed.measuring import apart, in_turns, peak_mib

PROPOSALS: dict[str, Any] = {
    "bootstrap": torchflow.BootstrapProposal,
    "unbiased": partial(torchflow.UnbiasedFlowProposal, 8),
    "flow": partial(torchflow.FlowProposal, weights="paper"),
}


def bent(dimension: int, width: int) -> torchflow.StateSpaceModel:
    """Return a model with a dense, mildly nonlinear observation function."""
    mixing = (
        torch.randn(width, dimension, dtype=torch.float64, generator=seeded(0)) / dimension**0.5
    )
    layer = torch.nn.Linear(dimension, width, bias=False).double().requires_grad_(False)
    layer.weight.copy_(mixing)
    return torchflow.StateSpaceModel(
        initial_mean=mixing.new_zeros(dimension),
        initial_cov=0.1,
        transition=lambda x: 0.9 * x,
        transition_cov=0.02,
        observation=torch.nn.Sequential(layer, torch.nn.Tanh()),
        observation_cov=0.02**2,
    )


def cost(experiment: Experiment, name: str, model: Any, count: int, steps: int) -> float:
    """Return microseconds per particle and step: the least of up to three runs."""
    _, y = model.simulate(steps, generator=seeded(0))
    experiment.filter(model, PROPOSALS[name](), min(count, 1000))(y[:9])
    pf, times = experiment.filter(model, PROPOSALS[name](), count), [0.0]
    while len(times) < 4 and sum(times) < 4:
        times.append(timed(partial(pf, y, generator=seeded(1, experiment.device)))[1])
    return min(times[1:]) / (count * steps) * 1e6


def _peak(
    steps: int, count: int, backward: bool, every: int | None, device: str, compiled: bool
) -> float:
    """Return the MiB that a run adds to this process's peak."""
    model, _, y = scenario("rugged", 0, steps, 1)
    model.observation.terrain.heights.requires_grad_(backward)
    pf = textbook(model.to(device), PROPOSALS["unbiased"](), count, checkpoint_every=every)
    pf.compile(None if compiled else "eager")

    def run(y: torch.Tensor) -> None:
        total = pf(y).log_likelihood
        if backward:
            total.sum().backward()

    run(y[:9])
    return peak_mib(partial(run, y), device)


def _first_call(name: str, cache: str, device: str, compiled: bool) -> float:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    model, _, y = scenario("rugged", 0, 8 if compiled else 2, 1)
    pf = textbook(model.to(device), PROPOSALS[name]())
    return timed(partial(pf.compile(None if compiled else "eager"), y))[1]


def _sweeps(experiment: Experiment) -> None:
    rugged, figure = torchflow.models.tracking("rugged"), Figure((14, 3.4), layout="constrained")
    sweeps: dict[str, dict[int, tuple[Any, int, int]]] = {
        "Particles": {10**k: (rugged, 10**k, [200, 50, 10, 2, 2][k - 2]) for k in range(2, 7)},
        "Steps": {steps: (rugged, 100, steps) for steps in (100, 1000)},
        "Dimension (4 observations)": {d: (bent(d, 4), 500, 8) for d in (2, 8, 16, 64)},
        "Observations (4 dimensions)": {m: (bent(4, m), 500, 8) for m in (1, 4, 16, 64)},
    }
    for (title, points), axes in zip(sweeps.items(), figure.subplots(1, 4), strict=True):
        if experiment.quick:
            points = {size: (model, 5, 1) for size, (model, _, _) in list(points.items())[:1]}
        rows = []
        for name in tqdm(PROPOSALS, desc=title, leave=False):
            costs = [
                experiment.measure(f"{title}/{name}/{size}", cost, experiment, name, *point)
                for size, point in points.items()
            ]
            axes.loglog(list(points), costs, "o-", label=name)
            rows.append([name, *costs])
        axes.set(xlabel=title)
        experiment.table(
            f"µs per particle and step, against {title.lower()}",
            (title, *(f"{size:,}" for size in points)),
            rows,
        )
    figure.axes[0].set(ylabel="µs per particle and step")
    figure.axes[0].legend()
    experiment.picture("scaling", figure)


def _online(pf: torchflow.ParticleFilter, y: torch.Tensor) -> None:
    state = None
    for row in y:
        state = pf.step(row, state)


def _overheads(experiment: Experiment, name: str) -> list[float]:
    """Return ratios of costs per particle and step, on one thread."""
    few, many, long, short = (2, 4, 3, 2) if experiment.quick else (100, 10_000, 500, 20)
    model, _, y = scenario("rugged", 0, long, 1)
    y, single = y[:, 0].to(experiment.device), torchflow.models.tracking("rugged").float()
    small, large, coarse = (
        experiment.filter(m, PROPOSALS[name](), count)
        for m, count in ((model, few), (model, many), (single, many))
    )
    works = [partial(small, y), partial(_online, small, y)]
    works += [partial(large, y[:short]), partial(coarse, y[:short].float())]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    whole, online, double, float32 = in_turns(works, 0 if experiment.quick else 10)
    torch.set_num_threads(threads)
    among_few = whole / (few * long) / (double / (many * short))
    return [whole / long * 1e6, among_few, online / whole, float32 / double]


def _acoustic(experiment: Experiment) -> list[float]:
    model, _, y = acoustic.scenario(0, 3)
    seconds = []
    for proposal, count in (acoustic.flow(), 500), (torchflow.BootstrapProposal(), 10**6):
        experiment.filter(model, proposal, 10)(y[:2])
        pf = experiment.filter(
            model, proposal, 10 if experiment.quick else count, ess_threshold=0.5
        )
        seconds.append(min(timed(partial(pf, y))[1] for _ in range(2)) / len(y))
    return [*seconds, seconds[0] / seconds[1]]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.set_defaults(threads=torch.get_num_threads())
    experiment = Experiment("scaling", parser.parse_args(argv))
    _sweeps(experiment)
    experiment.table(
        "Overheads on one thread",
        (
            "Proposal",
            "µs per step of 100",
            "100 over 10,000",
            "`step` over `pf(y)`",
            "float32 over 64",
        ),
        [
            [name, *experiment.measure(f"overheads/{name}", _overheads, experiment, name)]
            for name in list(PROPOSALS)[: 1 if experiment.quick else None]
        ],
    )
    header = "Flow, 500 particles", "Bootstrap, 10⁶", "Ratio"
    experiment.table(
        "Seconds per acoustic step", header, [experiment.measure("acoustic", _acoustic, experiment)]
    )
    where = str(experiment.device), not experiment.quick
    runs = [(50, False, None), (500, False, None), (500, True, None), (500, True, 20)]
    rows: list[Any] = []
    for steps, backward, every in [(3, True, 2)] if experiment.quick else runs:
        peak = experiment.measure(
            f"memory/{steps}/{backward}/{every}", apart, _peak, steps, 500, backward, every, *where
        )
        rows.append([steps, "yes" if backward else "no", every or "", peak])
    experiment.table(
        "Peak memory of 500 particles", ("Steps", "Backward", "`checkpoint_every`", "MiB"), rows
    )
    rows = []
    for name in list(PROPOSALS)[: 1 if experiment.quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            rows.append(
                [
                    name,
                    *(
                        experiment.measure(
                            f"compile/{name}/{kind}", apart, _first_call, name, cache, *where
                        )
                        for kind in ("cold", "warm")
                    ),
                ]
            )
    experiment.table("Seconds for the first call", ("Proposal", "Empty cache", "Warm cache"), rows)


if __name__ == "__main__":
    main()
