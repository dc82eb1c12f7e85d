"""The filters of the benchmark, ours and other libraries', behind one way of calling them."""

import math
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchflow

from ..common import Experiment, seeded, timed
from ..peers.environments import Run, command, start

OURS: dict[str, tuple[Any, bool]] = {  # the proposal, and whether to look ahead
    "bootstrap": (torchflow.BootstrapProposal, False),
    "flow": (partial(torchflow.FlowProposal, weights="paper"), False),
    "unbiased 2": (partial(torchflow.UnbiasedFlowProposal, 2), False),
    "unbiased 8": (partial(torchflow.UnbiasedFlowProposal, 8), False),
    "unbiased 2, look-ahead": (partial(torchflow.UnbiasedFlowProposal, 2), True),
    "unbiased 8, look-ahead": (partial(torchflow.UnbiasedFlowProposal, 8), True),
}
UNWEIGHTED: dict[str, Any] = {  # ours too, given the model and the components or members
    "Gaussian, extended": lambda model, _: torchflow.GaussianFilter(model, "extended"),
    "Gaussian, unscented": lambda model, _: torchflow.GaussianFilter(model, "unscented"),
    "Gaussian": lambda model, size: torchflow.GaussianFilter(model, components=size),
    "ensemble": torchflow.EnsembleFilter,
}
GAUSSIAN = "extended", "unscented", "cubature", "posterior"


class Entrant(NamedTuple):
    """A filter with its particles, or a Gaussian one with its iterations."""

    name: str
    size: int

    @property
    def is_ours(self) -> bool:
        """Whether it is one of torchflow's filters."""
        return self.name in OURS or self.name in UNWEIGHTED

    def __str__(self) -> str:
        return self.name if self.size == 1 else f"{self.name} ({self.size:,})"


def describe(model: Any, y: Tensor) -> dict[str, Any]:
    """Return the arrays that ``peers.protocol`` reads."""
    covariances = {"P": model.initial_cov, "Q": model.transition_cov}
    arrays = {name: c if c.ndim == 2 else c.diag() for name, c in covariances.items()}
    arrays |= {"m": model.initial_mean, "R": model.observation_cov.expand(4), "y": y}
    arrays["A"] = torch.func.jacrev(model.transition)(model.initial_mean)
    angular = model.angular_observations
    arrays["periods"] = y.new_tensor([math.tau * (i in angular) for i in range(4)])
    arrays |= {name.split(".")[-1]: b for name, b in model.observation.named_buffers()}
    for terrain in model.modules():
        arrays |= {"spacing": y.new_tensor(terrain.spacing)} if hasattr(terrain, "spacing") else {}
    return {name: array.cpu().numpy() for name, array in arrays.items()}


class Field(ExitStack):
    """Starts each filter on a model's data when it is first asked for, and later stops it."""

    def __init__(self, experiment: Experiment, arguments: Any, model: Any, y: Tensor) -> None:
        super().__init__()
        self.experiment, self.arguments, self.model, self.y = experiment, arguments, model, y
        self.problem = experiment.folder.resolve() / "problem.npz"
        np.savez(self.problem, **describe(model, y))
        self.peers: dict[str, Run] = {}
        self.filters: dict[Entrant, torchflow.Filter] = {}

    def filter(self, entrant: Entrant) -> torchflow.Filter:
        """Return one of ours."""
        if entrant not in self.filters and entrant.name in UNWEIGHTED:
            built = UNWEIGHTED[entrant.name](self.model, entrant.size).to(self.experiment.device)
            self.filters[entrant] = built if self.experiment.quick else built.compile()
        if entrant not in self.filters:
            (make, lookahead), build = OURS[entrant.name], self.experiment.filter
            self.filters[entrant] = build(self.model, make(), entrant.size, lookahead=lookahead)
        return self.filters[entrant]

    def run(self, entrant: Entrant, index: int) -> tuple[Tensor, float]:
        """Return the filtered means of one data set, and the seconds that they took."""
        name = entrant.name
        if entrant.is_ours:
            generator = seeded(index, self.experiment.device)
            result, seconds = timed(
                partial(self.filter(entrant), self.y[:, index], None, generator)
            )
            return result.mean.cpu(), seconds
        if name not in self.peers:
            library = "dynamax" if name in GAUSSIAN else name
            program = command(library, self.arguments.out, self.arguments.python)
            self.peers[name] = start(self, [*program, str(self.problem), name])
        return self.peers[name](entrant.size, index)
