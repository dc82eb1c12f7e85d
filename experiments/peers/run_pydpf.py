"""pydpf's stop-gradient bootstrap filter: filtering, or fitting the gradient experiment's model."""

import json
import math
import sys
from collections.abc import Callable
from typing import Any

import pydpf
import torch
from torch import Tensor

from .fitting import fit, gradients, squash, swing
from .protocol import load, log_likelihood, serve


def build(
    begin: Callable[..., Tensor], move: Callable[..., Tensor], weigh: Callable[..., Tensor]
) -> Any:
    """Return a filter, from functions of particles ``(B, N, d)``."""

    class Prior(pydpf.Module):
        def sample(self, batch_size: int, n_particles: int, **_: Any) -> Tensor:
            return begin(batch_size, n_particles)

    class Dynamics(pydpf.Module):
        def sample(self, prev_state: Tensor, **_: Any) -> Tensor:
            return move(prev_state)

    class Sensor(pydpf.Module):
        def fitness(self, state: Tensor, observation: Tensor, **_: Any) -> Tensor:
            return weigh(state, observation[:, None])

    model = pydpf.FilteringModel(
        prior_model=Prior(), dynamic_model=Dynamics(), observation_model=Sensor()
    )
    return pydpf.StopGradientDPF(model)


def filtering() -> None:
    p = {name: torch.as_tensor(value) for name, value in load().items()}
    first_root, root = torch.linalg.cholesky(p["P"]), torch.linalg.cholesky(p["Q"])
    pf = build(
        lambda *shape: p["m"] + torch.randn(*shape, len(root)).double() @ first_root.mT,
        lambda x: x @ p["A"].mT + torch.randn(x.shape).double() @ root.mT,
        lambda x, y: log_likelihood(torch, p, x, y),
    )

    @torch.inference_mode()
    def run(count: int, index: int) -> Tensor:
        torch.manual_seed(index)
        return pf(count, len(p["y"]) - 1, pydpf.FilteringMean(), p["y"][:, index, None])[:, 0]

    serve(run)


def learning(task: dict[str, Any]) -> None:
    torch.set_num_threads(1)
    y, noise = torch.tensor(task["y"], dtype=torch.float64), task["noise"]
    theta = torch.tensor(task["start"], dtype=torch.float64, requires_grad=True)
    pf = build(
        lambda *shape: torch.randn(*shape, 1).double(),
        lambda x: swing(x, theta) + theta[1].exp() * torch.randn(x.shape),
        lambda x, y: -((y - squash(x)) / noise).square().sum(-1) / 2 - math.log(noise),
    )

    def loss() -> Tensor:
        return -pf(task["particles"], len(y) - 1, pydpf.LogLikelihoodFactors(), y).sum(0).mean()

    torch.manual_seed(0)
    print(
        json.dumps(
            {**gradients(loss, theta, task["repeats"]), "trace": fit(loss, theta, task["seconds"])}
        )
    )


if __name__ == "__main__":
    filtering() if sys.argv[1:] else learning(json.load(sys.stdin))
