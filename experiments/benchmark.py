"""Error against wall time, beside other libraries on the same data. Run nothing else meanwhile."""

import math
import statistics
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm, trange

import torchflow

from .common import Experiment, error, options, seeded, timed
from .paper_tables import scenario
from .peers.environments import REQUIREMENTS, Run, command, start

OURS: dict[str, tuple[Callable[[], Any], bool, tuple[int, ...]]] = {
    "bootstrap": (torchflow.BootstrapProposal, False, (2000, 20_000, 200_000)),
    "flow": (torchflow.FlowProposal, False, (10, 100, 300)),
    "unbiased, 2 steps": (partial(torchflow.UnbiasedFlowProposal, 2), False, (10, 30, 100, 1000)),
    "unbiased, 8 steps": (partial(torchflow.UnbiasedFlowProposal, 8), False, (30, 100, 1000)),
    "unbiased, 4 steps, look-ahead": (
        partial(torchflow.UnbiasedFlowProposal, 4),
        True,
        (30, 100, 1000),
    ),
}
PEER_COUNTS = {
    "smcx": (2000, 20_000, 200_000),
    "particles": (2000, 20_000),
    "pydpf": (2000, 20_000),
    "stonesoup": (10,),
}


def _describe(model: Any, y: Tensor) -> dict[str, Any]:
    """Return the arrays that ``peers.protocol`` reads."""
    covariances = {"P": model.initial_cov, "Q": model.transition_cov}
    arrays = {name: c if c.ndim == 2 else c.diag() for name, c in covariances.items()}
    arrays |= {"m": model.initial_mean, "R": model.observation_cov.expand(4), "y": y}
    arrays["A"] = torch.func.jacrev(model.transition)(model.initial_mean)
    arrays["periods"] = y.new_tensor(
        [math.tau * (i in model.angular_observations) for i in range(4)]
    )
    arrays |= {name.split(".")[-1]: b for name, b in model.observation.named_buffers()}
    return {name: array.cpu().numpy() for name, array in arrays.items()}


def _ours(
    experiment: Experiment,
    model: Any,
    y: Tensor,
    proposal: Any,
    lookahead: bool = False,
    eager: bool = False,
) -> Run:
    def run(count: int, index: int) -> tuple[Tensor, float]:
        build = torchflow.ParticleFilter if eager else experiment.filter
        pf = build(model, proposal, count, lookahead=lookahead).to(experiment.device)
        result, seconds = timed(
            partial(pf, y[:, index], generator=seeded(index, experiment.device))
        )
        return result.mean.cpu(), seconds

    return run


def _peers(
    experiment: Experiment, stack: ExitStack, model: Any, y: Tensor, arguments: Any
) -> dict[str, Run]:
    problem = experiment.folder.resolve() / f"problem-{len(y)}.npz"
    np.savez(problem, **_describe(model, y))
    names = [] if experiment.quick else REQUIREMENTS
    return {
        n: start(stack, [*command(n, arguments.out, arguments.python), str(problem)]) for n in names
    }


def accuracy(experiment: Experiment, setting: str, arguments: Any) -> list[dict[str, Any]]:
    """Sweep the particle counts. Libraries take turns on each data set, so drift hits all alike."""
    model, x, y = scenario(setting, 0, *((2, 1) if experiment.quick else (100, 4)))
    with ExitStack() as stack:
        peers = _peers(experiment, stack, model, y, arguments)
        entrants = [
            (name, run, count) for name, run in peers.items() for count in PEER_COUNTS[name]
        ]
        for name, (make, lookahead, counts) in OURS.items():
            run = _ours(experiment, model, y, make(), lookahead)
            entrants += [
                (f"torchflow {name}", run, c) for c in ((10,) if experiment.quick else counts)
            ]
        rows: list[dict[str, Any]] = [
            {"name": name, "count": count, "errors": [], "seconds": []}
            for name, _, count in entrants
        ]
        for index in tqdm(range(y.shape[1]), desc=setting, leave=False):
            for row, (name, run, count) in zip(rows, entrants, strict=True):
                smallest = count == min(c for n, _, c in entrants if n == name)
                if not index and (name == "smcx" or (smallest and name != "stonesoup")):
                    row["first"] = run(count, index)[1]  # compiling, timed apart
                mean, seconds = run(count, index)
                row["errors"].append(float(error(mean, x[:, index])))
                row["seconds"].append(seconds)
    return rows


def costs(experiment: Experiment, arguments: Any) -> dict[str, float]:
    """Return microseconds per particle and step on ``rugged``: medians of runs taken in turn."""
    steps, count = (2, 10) if experiment.quick else (20, 10_000)
    model, _, y = scenario("rugged", 0, steps, 1)
    with ExitStack() as stack:
        peers = _peers(experiment, stack, model, y, arguments)
        entrants = {
            name: (run, 10 if name == "stonesoup" else count, steps) for name, run in peers.items()
        }
        once: dict[str, Any] = {}  # too slow to repeat
        entrants["bootstrap"] = (
            _ours(experiment, model, y, torchflow.BootstrapProposal()),
            count,
            steps,
        )
        for name, proposal in (
            ("flow", torchflow.FlowProposal()),
            ("unbiased", torchflow.UnbiasedFlowProposal(8)),
        ):
            entrants[name] = _ours(experiment, model, y, proposal), count, steps
            slow = _ours(experiment, model, y[:1], proposal, eager=True)
            once[f"{name}, eager"] = slow, count, 1
        paper = torchflow.FlowProposal()
        entrants["flow, 1,000 particles"] = _ours(experiment, model, y, paper), count // 10, steps
        slow = _ours(experiment, model, y[:2], paper, eager=True)
        once["flow, 1,000 particles, eager"] = slow, count // 10, 2

        def turn(runs: dict[str, Any]) -> dict[str, float]:
            return {name: run(n, 0)[1] / (n * t) * 1e6 for name, (run, n, t) in runs.items()}

        rounds = [turn(entrants) for _ in trange(2 if experiment.quick else 8, leave=False)][1:]
        return {name: statistics.median(r[name] for r in rounds) for name in entrants} | turn(once)


def _report(
    experiment: Experiment, setting: str, rows: list[dict[str, Any]], axes: Any
) -> list[Any]:
    points = [
        (
            r["name"],
            r["count"],
            statistics.mean(r["errors"]),
            statistics.median(r["seconds"]),
            r.get("first", ""),
        )
        for r in rows
    ]
    experiment.table(
        f"`{setting}`", ("Filter", "Particles", "Error", "Seconds", "First call"), points
    )
    for name in dict.fromkeys(point[0] for point in points):
        _, _, errors, seconds, _ = zip(*(p for p in points if p[0] == name), strict=True)
        axes.loglog(seconds, errors, "o-" if "torchflow" in name else "s--", label=name)
    found = sorted(point[2] for point in points)
    top = max(e for e in found if e < 100 * found[0])  # a filter that diverged is off the plot
    axes.set(title=setting, xlabel="seconds for 100 steps", ylabel="error")
    axes.set_ylim(found[0] / 1.2, top * 1.2)
    peer = [p for p in points if p[0] == "smcx"] or points[:1]
    best, largest = min(peer, key=lambda p: p[2]), peer[-1]
    good = [p for p in points if "torchflow" in p[0] and p[2] <= best[2]]
    if not good:
        return [setting, f"{best[2]:.4g} ({best[1]:,})", "none", "", ""]
    name, count, reached, seconds, _ = min(good, key=lambda p: p[3])
    ours = f"{reached:.4g} ({name.removeprefix('torchflow ')}; {count})"
    return [setting, f"{best[2]:.4g} ({best[1]:,})", ours, best[3] / seconds, largest[3] / seconds]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--python", default=sys.executable, help="for the peers; 3.12 or later")
    parser.set_defaults(threads=torch.get_num_threads())
    arguments = parser.parse_args(argv)
    experiment, figure = Experiment("benchmark", arguments), Figure((15, 4.8), layout="constrained")
    cost = experiment.measure("costs", costs, experiment, arguments)
    experiment.table("Cost on `rugged`", ("Filter", "µs per particle and step"), cost.items())
    races = [
        _report(
            experiment,
            setting,
            experiment.measure(setting, accuracy, experiment, setting, arguments),
            axes,
        )
        for setting, axes in zip(("open", "rugged", "arm"), figure.subplots(1, 3), strict=True)
    ]
    experiment.table(
        "Time to the peer's lowest error",
        (
            "Model",
            "smcx's lowest error (particles)",
            "Our fastest that is as good",
            "Times faster than that run",
            "Than its largest run",
        ),
        races,
    )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    experiment.picture("error-against-time", figure)


if __name__ == "__main__":
    main()
