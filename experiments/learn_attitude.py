"""Learn the attitude model's noise on each recording, and test it on the others beside VQF."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.distributions import MultivariateNormal

from .common import Experiment, options
from .manifolds.inertial import Recording, recordings_in
from .manifolds.inertial_noise import FIRST_SIZES, Noise, inputs_of
from .peers.environments import command, start

_PULL = 0.03  # towards the first sizes, since one recording cannot settle them all


def _filter(experiment: Experiment, noise: Noise, recording: Recording) -> Any:
    gf = noise.filter_for(recording)
    return gf if experiment.quick else gf.compile()


def learn(experiment: Experiment, recording: Recording) -> list[float]:
    """Return the log factors on the sizes that make the true attitudes likeliest.

    A loss on the angle alone would learn to ignore whichever sensor this recording can do without.
    """
    noise, inputs, rows = Noise(recording.interval), inputs_of(recording), recording.scored
    gf, steps = _filter(experiment, noise, recording), 1 if experiment.quick else 80
    optimiser = torch.optim.Adam(noise.parameters(), 0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        result = gf(recording.readings, inputs)
        spread = result.covariance[rows, :3, :3] + noise.truth_cov(recording.rates[rows])
        errors = recording.errors(result.mean)
        loss = -MultivariateNormal(0 * errors.detach(), spread).log_prob(errors).mean() / 3
        optimiser.zero_grad()
        (loss + _PULL * noise.log_factors.square().sum()).backward()
        optimiser.step()
        schedule.step()
        for name, value in ("loss", loss.item()), ("degrees", recording.score(result.mean)):
            experiment.writer.add_scalar(f"{recording.name}/{name}", value, step)
    return noise.log_factors.tolist()


@torch.no_grad()
def error(experiment: Experiment, log_factors: list[float], recording: Recording) -> float:
    """Return the error in degrees with a learned noise."""
    noise = Noise(recording.interval)
    noise.log_factors.copy_(noise.first.new_tensor(log_factors))
    gf = _filter(experiment, noise, recording)
    return recording.score(gf(recording.readings, inputs_of(recording)).mean)


def errors_of_vqf(experiment: Experiment, arguments: Any, tests: list[Recording]) -> list[float]:
    """Return VQF's error on each recording."""
    rows: Any = {f"rows {k}": torch.cat([r.rates, r.readings], 1) for k, r in enumerate(tests)}
    path = (experiment.folder / "vqf.npz").resolve()
    np.savez(path, intervals=[r.interval for r in tests], **rows)
    with ExitStack() as stack:
        run = start(stack, [*command("vqf", arguments.out, arguments.python), str(path)])
        return [r.score(run(0, k)[0]) for k, r in enumerate(tests)]


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("data", type=Path, nargs="*", help="CSV files to learn on and to test on")
    parser.add_argument("--test", type=Path, nargs="+", default=[], help="more, only to test on")
    parser.add_argument("--python", default=sys.executable, help="for VQF's environment")
    arguments = parser.parse_args(argv)
    experiment = Experiment("learn_attitude", arguments)
    recordings = recordings_in(arguments.data, arguments.quick)[: 1 if arguments.quick else None]
    tests = [*recordings, *map(Recording.read, arguments.test)]
    tests += [copy for r in recordings for copy in (r.shaken(), r.near_a_magnet())]
    learned = {"Not learned": [0.0] * len(FIRST_SIZES)}
    for r in recordings:
        learned[f"Learned on {r.name}"] = experiment.measure(r.name, learn, experiment, r)
    columns = {
        name: [error(experiment, found, r) for r in tests] for name, found in learned.items()
    }
    if not experiment.quick:
        columns["VQF"] = errors_of_vqf(experiment, arguments, tests)
    rows = zip([r.name for r in tests], *columns.values(), strict=True)
    experiment.table("Degrees from the truth", ["Test", *columns], rows)
    sizes = [(np.exp(found) * [*FIRST_SIZES.values()]).tolist() for found in learned.values()]
    experiment.table("Sizes", ["Cause", *learned], zip(FIRST_SIZES, *sizes, strict=True))


if __name__ == "__main__":
    main()
