"""Learn a world model of Gymnasium's cart and pole, whose velocities are hidden, beside a GRU.

A batch of environments is stepped with random pushes, and each is reset when its pole falls. Both
models see only the noisy position and angle, take one step for each of the environments', and are
trained on the likelihood for the same time. Neither is ever told the velocities: a linear readout
shows afterwards how well each has come to know them.
"""

import argparse
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.utils.tensorboard import SummaryWriter

import torchflow

from .common import seeded
from .learning.world import WorldModel, network, normal_parts

UNITS = torch.tensor(
    [0.1, 0.5, 0.1, 0.8]
)  # about the deviations of position, angle and their rates
NOISE, WINDOW = 0.1, 12  # of the sensors, in those units; and steps for each gradient


class Moment(NamedTuple):
    """One step of B environments: what is seen, the push before it, and the true velocities."""

    y: Tensor
    action: Tensor
    reset: Tensor
    hidden: Tensor


def experience(count: int, seed: int, device: str) -> Iterator[Moment]:
    """Step some environments for ever. After an episode's last step comes the next one's first."""
    environments, dice = gymnasium.make_vec("CartPole-v1", count), np.random.default_rng(seed)
    state, _ = environments.reset(seed=seed)
    pushes, reset, done = np.zeros(count, int), np.ones(count, bool), np.zeros(count, bool)
    while True:
        truth = torch.from_numpy(state) / UNITS
        y = truth[:, ::2] + NOISE * torch.from_numpy(dice.standard_normal((count, 2), np.float32))
        action = torch.from_numpy(2.0 * pushes - 1).float()[:, None]
        yield Moment(*(x.to(device) for x in (y, action, torch.from_numpy(reset), truth[:, 1::2])))
        pushes, reset = dice.integers(2, size=count), done
        state, _, fell, timed_out, _ = environments.step(pushes)
        done = fell | timed_out


class Filtered(nn.Module):
    """A particle filter of the world model. Its belief is the particles' mean."""

    def __init__(self, particles: int) -> None:
        super().__init__()
        self.world = WorldModel(seen=2, actions=1, latent=4)
        self.filter = self.world.filter(particles, resampling_gradient="stop").compile()

    def forward(self, now: Moment, state: Any, generator: torch.Generator) -> tuple[Any, Tensor]:
        state = self.filter.step(now.y, state, now.action, generator, reset=now.reset)
        return state, state.log_likelihoods

    def belief(self, state: torchflow.FilterState) -> Tensor:
        return state.mean


class Recurrent(nn.Module):
    """A GRU that gives the next reading a normal law. Its belief is its memory."""

    def __init__(self, units: int) -> None:
        super().__init__()
        self.cell, self.head = nn.GRUCell(3, units), network(units + 1, 4)

    def forward(self, now: Moment, memory: Any, _: torch.Generator) -> tuple[Tensor, Tensor]:
        memory = now.y.new_zeros(len(now.y), self.cell.hidden_size) if memory is None else memory
        memory, action = (x.masked_fill(now.reset[:, None], 0) for x in (memory, now.action))
        law = Normal(*normal_parts(self.head(torch.cat([memory, action], 1))), validate_args=False)
        return self.cell(torch.cat([now.y, action], 1), memory), law.log_prob(now.y).sum(1)

    def belief(self, memory: Tensor) -> Tensor:
        return memory


def fit(model: nn.Module, arguments: argparse.Namespace, rate: float, writer: SummaryWriter) -> int:
    """Train for a time, which includes any compiling. Return the optimiser's steps."""
    stream, generator = (
        experience(arguments.batch, 0, arguments.device),
        seeded(0, arguments.device),
    )
    optimiser, monitor = (
        torch.optim.Adam(model.parameters(), rate),
        torchflow.TensorBoardMonitor(writer),
    )
    state: Any = None
    began, step = time.perf_counter(), 0
    while (left := 1 - (time.perf_counter() - began) / arguments.seconds) > 0 or not step:
        optimiser.param_groups[0]["lr"], gains = rate * max(left, 0), []
        for now in islice(stream, WINDOW):
            state, gain = model(now, state, generator)
            gains.append(gain)
        optimiser.zero_grad()
        (loss := -torch.stack(gains).mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        state, step = state.detach(), step + 1
        writer.add_scalar("train/loss", loss.item(), step)
        if isinstance(state, torchflow.FilterState) and step % 200 == 1:
            monitor.log(state, step)
    return step


@torch.no_grad()
def judged(model: Any, seed: int, steps: int, device: str) -> tuple[float, float]:
    """Return the log-likelihood of a step of new episodes, and the RMSE of a linear readout.

    The readout is fitted on half of the environments, and judged on the others.
    """
    state, generator, rows = None, seeded(seed, device), []
    for now in islice(experience(64, seed, device), steps):
        state, gain = model(now, state, generator)
        rows.append((gain, model.belief(state), now.hidden))
    gains, beliefs, hidden = (torch.stack(part).cpu().double() for part in zip(*rows, strict=True))
    beliefs = torch.cat([beliefs, torch.ones_like(beliefs[..., :1])], 2)
    known, truth = ([half.flatten(0, 1) for half in x.chunk(2, 1)] for x in (beliefs, hidden))
    readout = torch.linalg.lstsq(known[0], truth[0], driver="gelsd").solution
    return float(gains.mean()), float((known[1] @ readout - truth[1]).square().mean().sqrt())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results", "world"))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=float, default=120, help="of training, for each run")
    parser.add_argument(
        "--rates", type=float, nargs="+", default=[3e-3, 1e-2], help="to choose among"
    )
    parser.add_argument("--batch", type=int, default=32, help="environments")
    parser.add_argument("--particles", type=int, default=8, help="in training")
    parser.add_argument("--judged", type=int, default=300, help="steps of held-out episodes")
    arguments = parser.parse_args(argv)
    for name in "filter", "gru":
        runs = []
        for rate in arguments.rates:
            torch.manual_seed(0)
            model = Filtered(arguments.particles) if name == "filter" else Recurrent(32)
            with SummaryWriter(arguments.out / f"{name}-{rate:g}") as writer:
                steps = fit(model.to(arguments.device), arguments, rate, writer)
                if isinstance(model, Filtered):
                    model.filter.num_particles = 256
                validation = judged(model, 1, arguments.judged, arguments.device)[0]
                writer.add_scalar("validation/log_likelihood_per_step", validation, steps)
            runs.append((validation, rate, steps, model))
        _, rate, steps, model = max(runs, key=lambda run: run[0])
        likelihood, error = judged(model, 2, arguments.judged, arguments.device)
        print(
            f"{name}: {likelihood:.3f} nats a step, velocities to {error:.3f}, "
            f"after {steps} updates at a rate of {rate:g}"
        )


if __name__ == "__main__":
    main()
