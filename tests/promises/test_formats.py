"""Stored states and checkpoints of each format open, and newer formats are refused."""

import pytest
import torch
from torch.distributions import Gumbel

import torchflow
from experiments.learning.training import load_checkpoint

from ..manual import CubatureFilter
from ..spaces.systems import flying
from ..support import NAN, STORED, assert_near, modular, tensor, walk


def test_stored_filter_state_of_format_1():
    state = torch.load(STORED / "state-1.pt", weights_only=True)
    assert (state.step, state.particles.shape) == (1, (8, 1))
    assert_near(state.log_weights.exp() @ state.particles, state.mean, 1e-12)
    assert torchflow.ParticleFilter(modular(), num_particles=8).step(0.0, state).step == 2


def test_stored_filter_states_go_on_with_marginalised_states():
    model = walk(observation=lambda x: x)
    pf = torchflow.ParticleFilter(model, num_particles=8, marginalise=(0,))
    old, new = (torch.load(STORED / f"state-{k}.pt", weights_only=True) for k in (1, 2))
    assert old.roots is None and new.marginalised == (0,) and new.suspicion is not None
    assert_near(pf.step(NAN, old).roots, [1] * 8, 1e-12)
    assert_near(pf.step(NAN, new).covariance, 1.6, 1e-12)


def test_stored_state_of_format_3_with_a_carried_tree():
    state = torch.load(STORED / "state-3.pt", weights_only=True)
    assert_near(torch.cat([x.flatten() for x in state.carried]), [1.4, 0.6], 1e-12)
    assert_near(CubatureFilter(walk()).step(NAN, state).covariance, 1.6, 1e-12)


def test_stored_state_of_format_4_goes_on_with_its_error_and_older_ones_cannot_tell():
    pf = torchflow.ParticleFilter(walk(), torchflow.BootstrapProposal(), 8)
    old, new = (torch.load(STORED / f"state-{k}.pt", weights_only=True) for k in (1, 4))
    assert_near(new.log_likelihood_error**2, new.variances[0], 1e-12)
    assert pf.step(NAN, new).log_likelihood_error >= new.variances[1].sqrt()
    assert pf.step(0.0, old).log_likelihood_error.isnan()
    result = torch.load(STORED / "63ab671" / "result-filter.pt", weights_only=False)
    assert result.log_likelihood_error.isnan().all()


def test_stored_smoother_state_of_format_1():
    smoother = torchflow.FixedLagSmoother(torchflow.ParticleFilter(modular(), num_particles=8), 1)
    assert smoother.step(0.0, torch.load(STORED / "fixed-lag-1.pt", weights_only=True)).step == 1


def test_stored_filter_that_starts_from_a_distribution():
    pf, state = torch.load(STORED / "any-model-1.pt", weights_only=False)
    start = pf.model.initial()
    assert_near(start.icdf(tensor(0.5)), Gumbel(tensor(1.0), 2).icdf(tensor(0.5)), 1e-12)
    assert pf([0.0]).mean.isfinite().all() and not pf.proposal.named
    smoother = torchflow.FixedLagSmoother(pf, 1)
    assert smoother.step(0.0, state, {"gain": 2.0}).inputs["gain"].tolist() == [[1], [2]]


def test_stored_state_of_format_6_goes_on_from_its_gaussian_and_older_ones_from_their_particles():
    pf = torchflow.ParticleFilter(walk())
    old, new = (torch.load(STORED / f"state-{k}.pt", weights_only=True) for k in (1, 6))
    assert new.particles.shape == (100, 1) and new.roots is None
    assert_near(pf.step(NAN, new).covariance, 1.6, 1e-12)
    assert_near(pf.step(NAN, old).covariance, old.covariance + 1, 1e-12)


def test_stored_choices_of_format_1():
    stored, weights = torch.load(STORED / "settled-1.pt", weights_only=False)
    fresh = torchflow.ParticleFilter(modular())
    fresh.load_state_dict(weights)
    for pf in stored, fresh:
        assert (pf.num_particles, pf.lookahead) == (1000, True) and pf([0.5]).ess > 100


def test_stored_checkpoint_of_format_1():
    pf = torchflow.ParticleFilter(modular())
    optimiser = torch.optim.Adam(pf.parameters())
    assert load_checkpoint(STORED / "checkpoint-1.pt", filter=pf, optimiser=optimiser) == 3
    assert_near(pf.model.observation_cov(), 0.125, 1e-6)


def test_newer_formats_are_refused():
    pf = torchflow.ParticleFilter(modular(), num_particles=4)
    with pytest.raises(ValueError, match="format 99"):
        torchflow.FilterState.from_state_dict(pf.step(0.0).state_dict() | {"format": 99})
    stored = pf.state_dict()
    stored._metadata["model"]["version"] = 99
    with pytest.raises(ValueError, match="format 99"):
        pf.load_state_dict(stored)


def test_stored_state_of_format_5_knows_its_manifold_and_older_ones_have_none():
    old, new = (torch.load(STORED / f"state-{k}.pt", weights_only=True) for k in (4, 5))
    assert old.manifold is None and new.space == flying().state_space
    assert new.mean.shape == (6,) and new.covariance.shape == (5, 5)
    after = torchflow.GaussianFilter(flying(), "extended").step([NAN] * 7, new)
    assert_near(after.covariance[:3, :3] - new.covariance[:3, :3], 0.01 * torch.eye(3), 1e-9)
