"""Train the deep Markov model for the same time with each proposal, and score the test pieces."""

import time
from pathlib import Path

import torch
from torch import Tensor

from .common import Experiment, mean_and_error, options
from .learn_chorales import WINDOW, bound, build, windows
from .learning import music

PROPOSALS = "bootstrap", "shared", "learned"
PARTICLES = 8


def run(
    experiment: Experiment, pieces: dict[str, list[Tensor]], name: str, seed: int
) -> list[float]:
    """Return the gradients taken, the last ESS, and the test bounds with 8 and 100 particles."""
    torch.manual_seed(seed)
    pf = build("dmm", name, 16, 64, PARTICLES, resampling_gradient="detach").to(experiment.device)
    data, seconds = windows(pieces["train"]).to(experiment.device), 0.1 if experiment.quick else 60
    optimiser, sizes = torch.optim.Adam(pf.parameters()), list[Tensor]()
    pf, began = pf if experiment.quick else pf.compile(), time.perf_counter()
    while (share := (time.perf_counter() - began) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = 0.01 * (1 - share)
        result = pf(data[torch.randint(len(data), (8,))].transpose(0, 1))
        optimiser.zero_grad()
        (-result.log_likelihood.mean() / WINDOW).backward()
        torch.nn.utils.clip_grad_norm_(pf.parameters(), 10.0)
        optimiser.step()
        sizes.append(result.ess.mean())
    bounds = [bound(pf, pieces["test"], count) for count in (PARTICLES, 100)]
    return [len(sizes), float(torch.stack(sizes[-50:]).mean()), *bounds]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="chorales.json; only --quick can do without")
    arguments = parser.parse_args(argv)
    if not (arguments.data or arguments.quick):
        parser.error("--data must name chorales.json")
    pieces = music.read_chorales(arguments.data) if arguments.data else music.invented_chorales()
    experiment = Experiment("chorales-race", arguments)
    runs: dict[str, list[list[float]]] = {name: [] for name in PROPOSALS}
    for seed in range(1 if experiment.quick else 3):  # in turns, since a machine's speed drifts
        for name, found in runs.items():
            found.append(experiment.measure(f"{name}/{seed}", run, experiment, pieces, name, seed))
    rows = [[name, *map(mean_and_error, zip(*runs[name], strict=True))] for name in PROPOSALS]
    header = "Proposal", "Gradients", "ESS of 8", "Test bound, 8 particles", "100 particles"
    experiment.table("After 60 s of training", header, rows)


if __name__ == "__main__":
    main()
