"""The filter as a layer, beside loops written by hand: online steps, and growth with the state."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchflow

from .common import Experiment, options, seeded
from .learning.world import WorldModel
from .speed import kalman
from .speed.by_hand import world_step
from .speed.measuring import in_turns

SIZES = 2, 4, 8, 10, 13, 16, 32, 64, 128, 256
BATCH = PARTICLES = 16


def steps(experiment: Experiment, gradients: bool, resets: bool) -> list[float]:
    """Return the µs of a step by hand, and ours over it, with a proposal and without."""
    torch.manual_seed(0)
    world, length = WorldModel(6, 2).to(experiment.device), 2 if experiment.quick else 64
    y, u, chance = (torch.randn(length, BATCH, k, device=experiment.device) for k in (6, 2, 1))
    marks: Any = chance[..., 0] > 1.6 if resets else [None] * length

    def episode(step: Callable[..., Any], first: Any, total: Callable[[Any], Tensor]) -> Any:
        def work() -> None:
            with torch.set_grad_enabled(gradients):
                state = first
                for row, action, reset in zip(y, u, marks, strict=True):
                    state = step(row, state, action, reset=reset)
                if gradients:
                    total(state).sum().backward()

        return work

    zeros = y.new_zeros(BATCH, PARTICLES, 40)
    start = zeros, zeros[..., 0], zeros[:, 0, 0]
    works = [episode(partial(world_step, world), start, lambda s: s[2])]
    for learned in True, False:
        pf = (
            world.filter(PARTICLES, learned)
            .to(y.device)
            .compile("eager" if experiment.quick else None)
        )
        works.append(
            episode(pf.step, pf.step(y[0], None, u[0]).detach(), lambda s: s.log_likelihood)
        )
    times = [in_turns([works[0], work], 0 if experiment.quick else 5) for work in works[1:]]
    return [1e6 * times[0][0] / length, *(ours / hand for hand, ours in times)]


def gradient(experiment: Experiment, kind: str, size: int) -> list[float]:
    """Return the milliseconds of a Gaussian filter's gradient, and that over the loop's."""
    given = {
        k: v.detach().to(experiment.device).requires_grad_(v.requires_grad)
        for k, v in kalman.matrices(kind, size, BATCH).items()
    }
    y = torch.randn(50, BATCH, 2, generator=seeded(0)).to(experiment.device)
    gf = torchflow.GaussianFilter(kalman.model_of(size)).to(y.device).compile()
    learned = [value for value in given.values() if value.requires_grad]

    def ours() -> None:
        total = gf(y, {name: value[None] for name, value in given.items()}).log_likelihood
        torch.autograd.grad(total.sum(), learned)

    def by_hand() -> None:
        torch.autograd.grad(kalman.by_hand(y, given).sum(), learned)

    own, hand = in_turns([ours, by_hand], 0 if experiment.quick else 1)
    return [1e3 * own, own / hand]


@torch.no_grad()
def plain_call(experiment: Experiment, size: int, bent: bool) -> float:
    """Return the milliseconds of ``ParticleFilter(model)`` for 20 steps, with a sensor in four."""
    A = kalman.matrices("shared", size, 1)["A"][0].detach().to(experiment.device)
    model = torchflow.StateSpaceModel(
        initial_mean=A.new_zeros(size),
        initial_cov=1.0,
        transition=lambda x: A @ (x.tanh() if bent else x),
        transition_cov=0.1,
        observation=lambda x: x[::4] + 0.3 * x[::4].sin() if bent else x[::4],
        observation_cov=0.01,
    )
    y = model.simulate(20, generator=seeded(0, A.device))[1]
    pf = torchflow.ParticleFilter(model, num_particles=100).compile(
        "eager" if experiment.quick else None
    )
    return 1e3 * in_turns([lambda: pf(y)], 0 if experiment.quick else 0.5)[0]


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("layers", options(__doc__).parse_args(argv))
    quick, measure = experiment.quick, experiment.measure
    cases = [(g, r) for g in (False, True) for r in (False, True)][3 * quick :]
    experiment.table(
        "A world model's step, over the loop's",
        ("Gradients", "Resets", "By hand, µs", "Learned proposal", "No proposal named"),
        [[*case, *measure(f"step/{case}", steps, experiment, *case)] for case in cases],
    )
    rows = []
    for size in (13,) if quick else SIZES:
        found = [
            measure(f"{kind}/{size}", gradient, experiment, kind, size) for kind in kalman.KINDS
        ]
        rows.append([size, *(f"{ms:.3g} ({ratio:.2f})" for ms, ratio in found)])
    experiment.table(
        "A Gaussian filter's gradient: ms (over the loop's)", ("States", *kalman.KINDS), rows
    )
    rows = [
        [
            size,
            *(
                measure(f"particles/{size}/{bent}", plain_call, experiment, size, bent)
                for bent in (False, True)
            ),
        ]
        for size in ((4,) if quick else (4, 12, 40, 120, 400))
    ]
    experiment.table("100 particles for 20 steps, ms", ("States", "Linear", "Nonlinear"), rows)


if __name__ == "__main__":
    main()
