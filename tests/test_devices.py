"""Readiness for CUDA: nothing made on a default device, and no synchronisation in the flow."""

from unittest import mock

import pytest
import torch
from torch import distributions as D
from torch._subclasses.fake_tensor import FakeTensorMode

import torchflow
from experiments.common import seeded, textbook
from experiments.launches import Operations
from torchflow.numerics import linalg, tensors

from .manual import ClimbingProposal, CubatureFilter, multinomial
from .support import NAN, tensor, walk

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
FIXED = [
    torchflow.FlowProposal(2, weights="paper"),
    torchflow.FlowProposal(2, diffusion=0.3),
    torchflow.UnbiasedFlowProposal(2),
]
RICH = {"lookahead": True, "pareto_k": True, "keep_history": True, "resampling": "residual"}


def heavy():
    return walk(
        observation_dof=3.0, transition_dof=4.0, angular_states=(0,), observation_cov=[[1.0]]
    )


def general(dynamics):
    """Counts with a map for each sequence, from a start that is not Gaussian."""
    options = {
        "simulator": {"transition": lambda x, noise: x * (noise / 9).exp(), "transition_noise": 1},
        "pushed": {"transition": lambda x: D.Gumbel(x, 0.1)},
        "drawn": {"transition": lambda x: D.Gamma(x.exp(), 2)},
    }
    return torchflow.StateSpaceModel(
        initial=D.Uniform(tensor([0.0]), tensor([1.0]), validate_args=False),
        observation=lambda x, u: D.Poisson((u["map"] * x).mean().exp()),
        **options[dynamics],
    )


def brief(dynamics):
    return None if dynamics == "drawn" else torchflow.LaplaceProposal(1)


GENERAL = pytest.mark.parametrize("dynamics", ["simulator", "pushed", "drawn"])


@GENERAL
def test_any_model_on_meta_tensors(dynamics):
    if dynamics == "drawn" and torch.__version__ < "2.13":
        pytest.skip("torch 2.9 cannot draw a gamma on meta tensors")
    pf = textbook(general(dynamics), brief(dynamics), 25, **RICH).to("meta")
    result = pf(torch.zeros(2, 3, 1), {"map": torch.zeros(1, 3, 200)})
    assert result.mean.is_meta and result.mean.shape == (2, 3, 1)


@GENERAL
def test_any_model_makes_nothing_on_the_default_device(dynamics):
    pf, generator = textbook(general(dynamics), None, 25, **RICH), seeded(0)
    inputs = {"map": torch.ones(1, 3, 200)}
    with torch.device("meta"):
        y = pf.model.simulate(2, 3, inputs, generator)[1]
        assert pf.smooth(y, 2, inputs, generator).isfinite().all()


@GENERAL
def test_any_models_steps_never_wait_for_the_device(dynamics, monkeypatch):
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    pf, counts = textbook(general(dynamics), brief(dynamics), 8, lookahead=True), []
    for steps in 2, 4, 2, 4:
        with Operations() as mode:
            pf(torch.zeros(steps, 3, 1), {"map": torch.zeros(1, 3, 200)})
        counts.append(mode.reads)
    assert counts[2] == counts[3]


def test_marginals_innovations_and_forecasts_make_nothing_on_the_default_device():
    model, generator = torchflow.models.tracking(), seeded(0)
    pf = textbook(model, FIXED[2], 25, marginalise="auto", innovations=True, **RICH)
    with torch.device("meta"):
        result = pf(y := model.simulate(2, generator=generator)[1], generator=generator)
        ahead = pf.forecast(result.state, 1, generator=generator)
        found = [result.quantile(0.5), ahead.observations, pf.smooth(y, 2, generator=generator)]
    assert all(values.isfinite().all() for values in found)
    assert pf.to("meta")(y).innovation_cov.is_meta


def users_filter(name):
    model = walk(angular_states=(0,))
    if name == "filter":
        return CubatureFilter(model, innovations=True).double()
    torch.manual_seed(0)
    return textbook(model, ClimbingProposal(1).double(), 8, resampling=multinomial)


@pytest.mark.parametrize("name", ["filter", "proposal"])
def test_users_parts_make_nothing_on_the_default_device(name, ready):
    y, generator = tensor([[0.0], [NAN], [1.0]]), seeded(0)
    expected, pf = users_filter(name)(y, generator=seeded(0)).mean, ready(users_filter(name))
    with torch.device("meta"):
        found = pf(y, generator=generator).mean
    torch.testing.assert_close(found, expected)


def test_a_users_filter_on_meta_tensors():
    assert users_filter("filter").to("meta")(torch.zeros(3, 2, 1)).innovation.is_meta


def test_meta_tensors(proposal):
    pf = textbook(torchflow.models.map_tracking(), proposal, 30, **RICH).to("meta")
    result = pf(torch.zeros(2, 3, 4, device="meta"))
    assert result.mean.is_meta and result.mean.shape == (2, 3, 6)


def test_nothing_is_made_on_the_default_device(build):
    model = torchflow.SwitchingModel([heavy(), walk(angular_states=(0,))], [[0.9, 0.1], [0.2, 0.8]])
    pf, y, generator = build(model, 30, **RICH), tensor([[0.0], [NAN], [1.0]]), seeded(0)
    with torch.device("meta"):
        found = [
            pf(y, generator=generator).mean,
            pf.smooth(y[:2], 2, generator=generator),
            model.simulate(2, generator=generator)[1],
        ]
    assert all(values.isfinite().all() for values in found)


@pytest.mark.parametrize("proposal", FIXED, ids=repr)
def test_fake_tensors_which_cannot_be_read(proposal):
    with FakeTensorMode():
        result = textbook(walk(), proposal, 8)(torch.zeros(2, 1))
    assert result.mean.shape == (2, 1)


def reads(proposal, steps, device="cpu"):
    pf = textbook(walk(), proposal, 8, lookahead=True).to(device)
    pf([0.0])
    with Operations() as mode:
        pf(torch.zeros(steps, 1))
    return mode.reads


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("proposal", FIXED, ids=repr)
def test_fixed_grid_steps_never_wait_for_the_device(proposal, device, monkeypatch):
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    assert reads(proposal, 4, device) == reads(proposal, 1, device)


def test_the_counter_sees_the_adaptive_flow_wait():
    assert reads(torchflow.FlowProposal(), 4) > reads(torchflow.FlowProposal(), 1)


@pytest.mark.parametrize("part", ["q", "transition", "observation"])
@pytest.mark.parametrize("call", [1, 3])
def test_a_full_card_is_never_taken_for_a_fault_of_the_model(part, call):
    calls = []

    def filling(name, x):
        calls.append(name)
        if name == part and calls.count(name) == call:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return x.sin()

    model = walk(**{k: lambda x, k=k: filling(k, x) for k in ("transition", "observation")})
    q = torchflow.LearnedProposal(lambda prior, y: D.Normal(filling("q", prior.mean), 1.0))
    with pytest.raises(torch.OutOfMemoryError):
        textbook(model, q, 4)(torch.zeros(5))


def test_no_triangular_solve_gets_more_columns_than_cuda_takes(monkeypatch):
    pf, y = (
        textbook(walk(), torchflow.SharedFlowProposal(), 50),
        torch.ones(3, 2, 1),
    )
    expected = pf(y, generator=seeded(0)).mean
    monkeypatch.setattr(linalg, "_MOST_COLUMNS", 16)
    with mock.patch("torch.linalg.solve_triangular", wraps=torch.linalg.solve_triangular) as solve:
        torch.testing.assert_close(pf(y, generator=seeded(0)).mean, expected)
    assert max(call.args[1].shape[-1] for call in solve.call_args_list) == 16


@cuda
def test_cuda_agrees_with_the_kalman_filter(build):
    result = build(walk()).cuda()([0, 0], generator=seeded(0, "cuda"))
    assert result.mean.is_cuda and abs(result.log_likelihood.item() + 2.643) < 0.05


@cuda
def test_cuda_refuses_a_generator_on_the_host():
    with pytest.raises(ValueError, match="torch.Generator"):
        textbook(walk()).cuda()([0.0], generator=seeded(0))
