"""On manifolds too, nothing is made on a default device, and no step waits for the device."""

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook
from experiments.launches import Operations
from torchflow.numerics import tensors

from ..support import assert_near
from .systems import SYSTEMS

FILTERS = {
    "mixture": lambda model: torchflow.GaussianFilter(model, "unscented", components=2),
    "ensemble": lambda model: torchflow.EnsembleFilter(model, 8),
    "flow": lambda m: textbook(m, torchflow.FlowProposal(1), 8, marginalise="auto"),
    "shared": lambda model: textbook(model, torchflow.SharedFlowProposal(1), 8),
}
PAIRS = [("mixture", "pose3"), ("ensemble", "sphere"), ("flow", "product"), ("shared", "own")]
each_pair = pytest.mark.parametrize("name, system", PAIRS)


@each_pair
def test_nothing_is_made_on_the_default_device(name, system):
    pf, generator = FILTERS[name](SYSTEMS[system]()), seeded(0)
    with torch.device("meta"):
        x, y = pf.model.simulate(2, 2, generator=generator)
        result = pf(y, generator=generator, keep_history=True)
        assert result.quantile(0.5).isfinite().all() and result.log_prob(x).isfinite().all()


@each_pair
def test_steps_never_wait_for_the_device(name, system, monkeypatch):
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    pf, counts = FILTERS[name](SYSTEMS[system]()), []
    y = pf.model.simulate(3, generator=seeded(0))[1]
    for steps in 2, 3, 2, 3:
        with Operations() as mode:
            pf(y[:steps])
        counts.append(mode.reads)
    assert counts[2] == counts[3]


@pytest.mark.parametrize("kind", [torchflow.GaussianFilter, torchflow.EnsembleFilter])
def test_the_attitude_model_on_meta_tensors(kind):
    result = kind(torchflow.models.attitude(interval=0.1)).to("meta")(
        torch.zeros(2, 3, 6), torch.zeros(2, 3, 3)
    )
    assert result.covariance.is_meta and result.covariance.shape == (2, 3, 8, 8)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_the_attitude_model_on_cuda():
    model, rates = torchflow.models.attitude(interval=0.1), torch.ones(9, 3)
    y = model.simulate(9, inputs=rates, generator=seeded(0))[1]
    expected = torchflow.GaussianFilter(model)(y, rates).mean
    assert_near(
        torchflow.GaussianFilter(model).cuda().compile()(y, rates).mean.cpu(), expected, 1e-7
    )
