"""The hard case for ``fit``: cholera in Dhaka from a random start, and a pass beside pypomp's."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchflow

from .common import Experiment, options, seeded, timed
from .fitting.cholera import BOX, CONSTRAINTS, PUBLISHED, Cholera, invented, read
from .peers.environments import command, start

_PARTICLES = 5000


def filter_at(experiment: Experiment, data: Any, values: Any, count: int) -> Any:
    """Return a bootstrap filter in float32, which is what pypomp computes in."""
    model = Cholera(float(data[1]["population"][1, 0]), **values).float()
    return experiment.filter(model, torchflow.BootstrapProposal(), count, alarms=False)


def search(experiment: Experiment, data: Any, seed: int) -> list[Any]:
    """Fit from a point that is drawn from the box. Return what was reached, and the minutes."""
    random = np.random.default_rng(seed)
    pf = filter_at(experiment, data, {k: random.uniform(*ends) for k, ends in BOX.items()}, 1000)
    given: Any = {"generator": seeded(seed, experiment.device), "writer": experiment.writer}
    fitted, seconds = timed(lambda: torchflow.fit(pf, *data, constraints=CONSTRAINTS, **given))
    print(fitted)
    reached = f"{fitted.log_likelihood:.1f} ± {fitted.log_likelihood_error:.1f}"
    return [seed, fitted.trace["log_likelihood"][0], reached, fitted.converged, seconds / 60]


@torch.no_grad()
def one_pass(experiment: Experiment, data: Any, peer: list[str]) -> list[Any]:
    """Return each library's mean log-likelihood and least seconds, in turns and on one core."""
    pf, cores = filter_at(experiment, data, PUBLISHED, _PARTICLES), os.sched_getaffinity(0)
    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores)
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        os.sched_setaffinity(0, {min(cores)})
        torch.set_num_threads(1)
        theirs = start(stack, peer)
        turns = [
            (timed(lambda: pf(*data).log_likelihood), theirs(_PARTICLES, n)) for n in range(10)
        ]
    return [
        [name, f"{np.mean([float(v) for v, _ in own]):.1f}", min(seconds for _, seconds in own)]
        for name, own in zip(("torchflow", "pypomp"), zip(*turns, strict=True), strict=True)
    ]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--python", default=sys.executable, help="for pypomp; 3.12 or later")
    parser.add_argument("--seeds", type=int, nargs="*", default=[0], help="one for each search")
    arguments = parser.parse_args(argv)
    experiment = Experiment("dhaka", arguments)
    if experiment.quick:  # a made-up month, since the data come with pypomp
        data = invented(1)
        total = filter_at(experiment, data, PUBLISHED, 10)(*data).log_likelihood.item()
        experiment.table("One month", ("Log-likelihood",), [[total]])
        return
    peer = command("pypomp", arguments.out, arguments.python)
    data = read(next(Path(peer[0]).parents[1].glob("lib/*/site-packages/pypomp/data/dacca")))
    rows = experiment.measure("pass", one_pass, experiment, data, peer)
    experiment.table("One pass", ("Library", "Log-likelihood", "Seconds"), rows)
    rows = [experiment.measure(f"search/{n}", search, experiment, data, n) for n in arguments.seeds]
    experiment.table("Searches", ("Seed", "At the start", "Reached", "Converged", "Minutes"), rows)


if __name__ == "__main__":
    main()
