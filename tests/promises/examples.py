"""One of everything that users may pickle. To store a release's examples, run with that release:

python -m tests.promises.examples tests/stored/RELEASE
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from torch import nn

import torchflow
from experiments import sensor_network
from experiments.common import seeded, textbook
from torchflow import models

from ..support import drift, halfway
from . import interface

ROBOT_INPUTS = [[0.1, 0.2, 0.5]] * 3


def _network(**changes):
    layers = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))
    for index, parameter in enumerate(layers.parameters()):
        parameter.data = (torch.arange(parameter.numel()) + index).sin().view_as(parameter)
    parts = {
        "initial_mean": torch.zeros(2),
        "initial_cov": 1.0,
        "transition": nn.Identity(),
        "transition_cov": torchflow.LearnableCovariance([[0.5, 0.1], [0.1, 0.5]]),
        "observation": layers,
        "observation_cov": torchflow.LearnableCovariance(0.1),
    }
    return torchflow.StateSpaceModel(**parts | changes)


def _linear_sensor():
    return _network(observation=nn.Identity())


def _simulator():
    start = torch.distributions.Gumbel(torch.zeros(2), 1.0)
    gaussian = {"initial_mean": None, "initial_cov": None, "transition_cov": None}
    return _network(initial=start, transition=drift, transition_noise=2, **gaussian)


def _robot():
    return models.ranging(
        anchors=[(0, 0), (2, 0)],
        wheel_base=0.2,
        initial_mean=[1, 1, 0],
        initial_cov=0.01,
        transition_cov=0.01,
        observation_cov=0.01,
    )


def _turning():
    parts = {"transition": nn.Identity(), "observation": nn.Identity(), "observation_cov": 0.1}
    return torchflow.StateSpaceModel(
        initial_mean=torch.tensor([0.0, 0, 0, 1]),
        initial_cov=0.1,
        transition_cov=0.01,
        state_space=torchflow.spaces.Rotation(),
        **parts,
    )


def filters():
    """Return a filter of each kind. Between them they use every option and ready model."""
    Filter, over_map = textbook, models.tracking()
    over_map.observation.terrain = models.ElevationMap(torch.eye(4), (100.0, 100.0))
    modes = [_network(), _network(observation_dof=3.0, transition_dof=4.0)]
    switching = torchflow.SwitchingModel(modes, [[0.9, 0.1], [0.2, 0.8]])
    flow = torchflow.FlowProposal(None, 0.2, 0.3, max_steps=50)
    unbiased = torchflow.UnbiasedFlowProposal(2, scale=0.5, decay=0.3, defensive=0.2)
    return {
        "bootstrap": Filter(over_map, torchflow.BootstrapProposal(), 25, pareto_k=True),
        "extended": Filter(models.arm(), torchflow.ExtendedProposal(), 8, lookahead=True),
        "unscented": Filter(_robot(), torchflow.UnscentedProposal(), 8, resampling="residual"),
        "laplace": Filter(models.tracking("rugged"), torchflow.LaplaceProposal(2), 8, truncate=2),
        "flow": Filter(_network(), flow, 8, moves=1, ess_threshold=0.5),
        "unbiased": Filter(_network(), unbiased, 8, annealing=1, checkpoint_every=2),
        "compiled": Filter(_network(), unbiased, 8, resampling_gradient="soft").compile(),
        "switching": Filter(switching, torchflow.FlowProposal(2), 8, keep_history=True),
        "marginalised": Filter(_linear_sensor(), None, 8, marginalise="auto", innovations=True),
        "simulator": Filter(_simulator(), torchflow.LaplaceProposal(2), 8),
        "shared": Filter(_network(), torchflow.SharedFlowProposal(), 8),
        "learned": Filter(_network(), torchflow.LearnedProposal(halfway), 8),
        "gaussian": torchflow.GaussianFilter(_network(), "extended", innovations=True),
        "mixture": torchflow.GaussianFilter(_network(), components=2),
        "ensemble": torchflow.EnsembleFilter(_network(), 5, inflation=1.1, taper=torch.eye(2)),
        "manifold": torchflow.GaussianFilter(_turning()),
    }


def run(name, pf):
    """Filter three simulated steps."""
    inputs = ROBOT_INPUTS if name == "unscented" else None
    _, y = pf.model.simulate(3, inputs=inputs, generator=seeded(0))
    return pf(y, inputs, seeded(1))


def smoother():
    return torchflow.FixedLagSmoother(filters()["flow"], 1, method="exact")


@torch.no_grad()
def results():
    """Return one of each kind of result."""
    pf = torchflow.ParticleFilter(_network(), torchflow.BootstrapProposal(), 8)
    priors = {"initial_mean": torch.distributions.Normal(torch.zeros(2), 1.0)}
    marginalising = filters()["marginalised"]
    marginalised = marginalising(torch.zeros(3, 2), generator=seeded(0), keep_history=True)
    return {
        "filter": run("switching", filters()["switching"]),
        "marginalised": marginalised,
        "manifold": run("manifold", filters()["manifold"]),
        "forecast": marginalising.forecast(marginalised.state, 2, generator=seeded(0)),
        "sample": torchflow.importance_sample(
            [0.5],
            prior_mean=[0.0],
            prior_cov=1.0,
            observation=torch.sin,
            observation_cov=0.1,
            num_particles=8,
            keep_path=True,
            generator=seeded(0),
        ),
        "chains": torchflow.pmmh(
            pf, torch.zeros(2, 2), priors, draws=3, warmup=2, chains=2, progress=False
        ),
    }


def fitted():
    """Return a ``Fit`` of a random walk's noise."""
    model = _network(observation=nn.Identity(), transition_cov=0.5).double()
    y = model.simulate(30, generator=seeded(0))[1]
    return torchflow.fit(torchflow.GaussianFilter(model, "extended"), y)


def store(folder):
    folder.mkdir(parents=True)
    used = filters()
    for name, pf in used.items():
        run(name, pf)  # what a run leaves in a filter is pickled with it
        torch.save(pf, folder / f"filter-{name}.pt")
    torch.save(smoother(), folder / "smoother.pt")
    torch.save(fitted(), folder / "fit.pt")
    for name, result in results().items():
        torch.save(result, folder / f"result-{name}.pt")
    sensor_network.main(["--quick", "--out", str(scratch := Path(tempfile.mkdtemp()))])
    shutil.copy(scratch / "sensor-network-quick" / "results.json", folder)
    described = interface.names() | interface.commands()
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in described.items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
