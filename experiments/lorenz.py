"""The ensemble filter on Lorenz-96, as Sakov and Oke (2008) set it: its error, and its cost."""

import torch
from torch import Tensor

import torchflow

from .common import Experiment, mean_and_error, options, seeded, timed

_REACH = 10.0  # sites; the taper is zero at twice this distance


def _slope(x: Tensor) -> Tensor:
    return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + 8


def runge_kutta(x: Tensor) -> Tensor:
    """Return the state 0.05 later."""
    a = _slope(x)
    b = _slope(x + 0.025 * a)
    c = _slope(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * (b + c) + _slope(x + 0.05 * c))


def model(size: int) -> torchflow.StateSpaceModel:
    """Return the ring of so many states. It starts within about 1 of a point on its attractor."""
    start = 8 + torch.randn(size, dtype=torch.float64, generator=seeded(size))
    for _ in range(200):
        start = runge_kutta(start)
    return torchflow.StateSpaceModel(
        initial_mean=start,
        initial_cov=1.0,
        transition=runge_kutta,
        transition_cov=0.0,
        observation=lambda x: x,
        observation_cov=1.0,
    )


def taper(size: int, reach: float = _REACH) -> Tensor:
    """Return Gaspari and Cohn's (1999) taper of distance around the ring, as a sparse matrix."""
    gaps = (torch.arange(size)[:, None] - torch.arange(size)).abs()
    r = gaps.minimum(size - gaps).double() / reach
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2))))
    return torch.where(r <= 1, near, torch.where(r < 2, far, 0)).clamp(0, 1).to_sparse()


@torch.no_grad()
def scores(
    size: int, members: int, local: bool, steps: int, runs: int, device: torch.device, seed: int = 1
) -> tuple[list[float], float]:
    """Return each run's mean RMS error after its first fifth, and the seconds for a step of one."""
    x, y = (ring := model(size)).simulate(steps, runs, generator=seeded(seed))
    ef = torchflow.EnsembleFilter(ring, members, taper=taper(size) if local else None).to(device)
    result, seconds = timed(lambda: ef(y, generator=seeded(0, device)))
    errors = (result.mean.cpu() - x).square().mean(2).sqrt()[steps // 5 :].mean(0)
    return errors.tolist(), seconds / steps / runs


def main(argv: list[str] | None = None) -> None:
    experiment, rows = Experiment("lorenz", options(__doc__).parse_args(argv)), []
    cases = [(40, 40, False, 2000, 8), (40, 24, False, 2000, 8), (40, 10, True, 1000, 4)]
    cases += [(250, 20, True, 500, 4), (1000, 20, True, 500, 1)]
    for case in [(40, 8, True, 5, 2)] if experiment.quick else cases:
        errors, seconds = experiment.measure(str(case), scores, *case, experiment.device)
        rows.append([*case[:2], "yes" if case[2] else "no", mean_and_error(errors), 1000 * seconds])
    experiment.table("Lorenz-96", ("States", "Members", "Taper", "Error", "ms for a step"), rows)


if __name__ == "__main__":
    main()
