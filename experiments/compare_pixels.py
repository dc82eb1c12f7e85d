"""Train each method of ``learn_pixels`` for the same time, and test it on new films.

The last row is the larger LSTM again, with as many batches as the flow had.
"""

import shutil
import statistics
import time
from pathlib import Path

from . import learn_pixels
from .common import Experiment, mean_and_error, options


def _trained(experiment: Experiment, folder: Path, method: str, seed: int, epochs: int) -> list:
    """Return the error, the processor seconds that training took, and the parameters."""
    shutil.rmtree(folder, ignore_errors=True)  # a resumed run's time would be too short
    flags = {"out": folder, "method": method, "seed": seed, "epochs": epochs}
    flags |= {"device": experiment.device} | ({"films": 2} if experiment.quick else {})
    argv = [f"--{name}={value}" for name, value in flags.items()]
    clock = time.process_time if experiment.device.type == "cpu" else time.perf_counter
    began = clock()
    network = learn_pixels.fit(learn_pixels.parse(argv + ["--no-compile"] * experiment.quick))
    seconds, size = clock() - began, sum(p.numel() for p in network.parameters())
    return [
        learn_pixels.held_out_error(network, str(experiment.device), 1 if experiment.quick else 8),
        seconds,
        size,
    ]


def _epochs(experiment: Experiment, method: str, seconds: float) -> int:
    folder = experiment.folder / "pilot"
    pilots = [_trained(experiment, folder, method, 0, epochs)[1] for epochs in (1, 4)]
    shutil.rmtree(folder)
    return round(4 * seconds / pilots[1])  # the first pilot compiled


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="of training, for each run")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args(argv)
    experiment, rows = Experiment("compare_pixels", arguments), []
    budgets = {
        method: 1
        if experiment.quick
        else experiment.measure(method, _epochs, experiment, method, arguments.seconds)
        for method in learn_pixels.METHODS
    }
    for method, epochs in [*budgets.items(), ("lstm", budgets["flow"])]:
        runs = []
        for seed in range(1 if experiment.quick else arguments.seeds):
            name = f"{method}-{epochs}-{seed}"
            run = experiment, experiment.folder / name, method, seed, epochs
            runs.append(experiment.measure(name, _trained, *run))
        errors, seconds, sizes = zip(*runs, strict=True)
        batches = epochs * learn_pixels.BATCHES
        rows.append([method, sizes[0], batches, statistics.mean(seconds), mean_and_error(errors)])
    header = "Method", "Parameters", "Batches", "Seconds", "RMSE, pixels"
    experiment.table("Tracking a disc", header, rows)


if __name__ == "__main__":
    main()
