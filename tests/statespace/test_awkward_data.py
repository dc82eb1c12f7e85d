"""Awkward observations, for every proposal, eager and compiled. Values are the Kalman filter's."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchflow
from experiments.common import seeded
from experiments.exact.kalman import Linear

from ..support import NAN, assert_near, disguise, tensor, walk


def test_missing_entries(build):
    pf = build(
        walk(observation=lambda x: disguise(x).repeat(2), observation_cov=[[1, 0.8], [0.8, 1]])
    )
    first, both = (pf([[NAN, 1], [NAN, NAN]][:n], generator=seeded(0)) for n in (1, 2))
    assert_near(both.mean, [0.5, 0.5], 0.08)
    assert_near(both.covariance, [0.5, 1.5], 0.15)
    assert both.log_likelihood == first.log_likelihood


def test_gradients_under_a_mask(build):
    noise, y = tensor(1.0).requires_grad_(), tensor([[1.0], [NAN], [1.0]])
    (found,) = torch.autograd.grad(
        build(walk(observation_cov=noise))(y, generator=seeded(0)).log_likelihood, noise
    )
    (exact,) = torch.autograd.grad(Linear.scalar(R=noise).filter(y).log_likelihood, noise)
    assert_near(found, exact, 0.04)


def test_padding_adds_no_likelihood_or_gradient(build):
    noise, y = tensor(1.0).requires_grad_(), tensor([[1, 1], [2, NAN], [3, NAN]])[..., None]
    pf = build(walk(observation_cov=noise), 50)
    whole, first = (pf(data, generator=seeded(0)).log_likelihood[1] for data in (y, y[:1]))
    assert whole == first
    assert_near(*(torch.autograd.grad(total, noise)[0] for total in (whole, first)), 1e-12)


@pytest.mark.parametrize("observation", [disguise, torch.nn.Identity()])
def test_far_outlier_in_float32(build, proposal, observation):
    result = build(walk(observation=observation).float(), 500)([1000.0], generator=seeded(0))
    assert result.log_likelihood.isfinite() and 1 <= result.ess <= 500.01
    if not isinstance(proposal, torchflow.BootstrapProposal):  # which cannot leave its prior
        assert_near(result.mean, 500, 2 if observation is disguise else 0.2)


def test_infinite_data_and_nan_inputs_are_located(build):
    pf, bad = build(walk(transition=lambda x, u: x + u[1:])), torch.zeros(4, 3, 2)
    bad[2, 1, 1] = torch.inf
    with pytest.raises(ValueError, match="observations has inf at step 2, sequence 1, entry 0"):
        pf(bad[..., 1:], torch.zeros(4, 2))
    with pytest.raises(ValueError, match="inputs has nan at step 2, sequence 1, entry 1"):
        pf(torch.zeros(4, 3, 1), bad * 0)


def test_angles(build):
    angles = {"angular_states": (0,), "angular_observations": (0,)}
    model = walk(initial_mean=tensor([3.1]), initial_cov=0.01, observation_cov=0.01, **angles)
    result = build(model)([-3.1], generator=seeded(0))
    assert_near(result.mean.abs(), torch.pi, 0.01)
    assert_near(result.covariance, 0.005, 0.0006)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_skipped_resampling(build, threshold):
    result = build(walk(), ess_threshold=threshold)([0, 0], generator=seeded(0))
    assert_near(result.log_likelihood, -2.643, 0.05)


def test_first_step_observes_the_initial_state(build):
    pf = build(walk())
    assert_near(pf([1.0], generator=seeded(0)).mean, 0.5, 0.06)
    assert_near(pf.step(1.0, generator=seeded(0)).mean, 0.5, 0.06)


def test_irregular_times(build):
    pf = build(walk(transition_cov=lambda x, u: u[0]))
    assert_near(
        pf([1, NAN, NAN], [0, 1, 10], seeded(0)).covariance
        / tensor([0.5, 1.5, 11.5]).view(3, 1, 1),
        [1, 1, 1],
        0.12,
    )
    with pytest.raises(ValueError, match="step 2, sequence 0: transition_cov"):
        pf([1, NAN, NAN], [0, 1, -3])


def test_shapes(build):
    pf = build(walk(observation=lambda x: disguise(x)[0]), 10)
    assert torch.equal(
        pf([1, 2], generator=seeded(0)).mean, pf([[1], [2]], generator=seeded(0)).mean
    )
    assert pf([1]).mean.shape == (1, 1)
    empty = pf(torch.zeros(0, 3, 1))
    assert empty.covariance.shape == (0, 3, 1, 1) and empty.log_likelihood.tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match=r"shape \(4, 3\).*\(time, 1\)"):
        pf(torch.zeros(4, 3))
    with pytest.raises(ValueError, match=r"inputs has shape \(4, 2, 2\).*\(4, 3, k\)"):
        pf(torch.zeros(4, 3, 1), torch.zeros(4, 2, 2))
    with pytest.raises(ValueError, match=r"state has particles of shape \(10, 1\)"):
        pf.step(torch.zeros(3, 1), pf.step([0]))


def test_other_containers(build):
    pf = build(walk(), 10)
    same = [
        [1, 2],
        np.array([2, 1])[::-1],
        pd.DataFrame({"y": [1, 2]}),
        torch.tensor([1, 2]),
        torch.tensor([1.0, 2.0]),
        [tensor(1), tensor(2)],
    ]
    gaps = [[1, None], pd.Series([1, pd.NA], dtype="Int64"), np.ma.array([1, 2], mask=[0, 1])]
    for expected, containers in (tensor([1, 2]), same), (tensor([1, NAN]), gaps):
        wanted = pf(expected, generator=seeded(0)).mean
        assert all(torch.equal(pf(y, generator=seeded(0)).mean, wanted) for y in containers)
    for refused in [[1, 2], [3]], ["one"], np.array([1j]):
        with pytest.raises(ValueError, match="rectangular array of real numbers"):
            pf(refused)


def test_large_offsets(build):
    def model():
        return walk(initial_mean=tensor([4e6]), initial_cov=1e-4, observation_cov=1e-4)

    assert_near(build(model())([4e6], generator=seeded(0)).covariance, 5e-5, 5e-6)
    with pytest.warns(torchflow.AccuracyWarning, match="float64"):
        build(model().float(), 10)([4e6])


def test_too_big(build):
    with pytest.raises(MemoryError, match="limit is.*Lower num_particles"):
        build(walk(), 10**10)(torch.zeros(2, 1000, 1))
