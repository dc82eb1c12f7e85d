"""The flow's formulas, against the paper's dense ones and finite differences."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchflow
from experiments.common import seeded
from tests.support import NAN, assert_mean, assert_near, tensor
from torchflow.numerics.linalg import Posterior
from torchflow.numerics.randomness import Random
from torchflow.proposals.flow.adaptive import BrownianPath
from torchflow.proposals.flow.grid import geometric_grid
from torchflow.proposals.flow.spectrum import Linearisation
from torchflow.proposals.flow.step import Step, step_jacobian

SIZES = pytest.mark.parametrize(("d", "m"), [(4, 2), (3, 3), (2, 5)])
DIFFUSIONS = pytest.mark.parametrize("diffusion", [None, tensor([0.7])])
BEGIN, END = tensor([0.2]), tensor([0.5])


def draws(*shapes):
    generator = seeded(0)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def one_step(u, noise, target, jacobian, diffusion):
    linearisation = Linearisation.of(target[None], jacobian[None])
    return Step(u[None], noise[None], linearisation, BEGIN, END, diffusion)


def dense_moments(jacobian, target, time):
    covariance = (torch.eye(jacobian.shape[1]) + time * jacobian.mT @ jacobian).inverse()
    return time * covariance @ jacobian.mT @ target, covariance


def root(matrix):
    return torch.from_numpy(np.real(scipy.linalg.sqrtm(matrix.numpy())))


@SIZES
@DIFFUSIONS
def test_step_equals_the_dense_formula(d, m, diffusion):
    u, noise, target, jacobian = draws(d, d, m, (m, d))
    (m0, P0), (m1, P1) = (dense_moments(jacobian, target, time) for time in (BEGIN, END))
    decay = torch.exp(-(diffusion or 0) * (END - BEGIN) / 2)
    dense = (
        m1 + decay * root(P1 @ P0.inverse()) @ (u - m0) + (1 - decay**2).sqrt() * root(P1) @ noise
    )
    assert_near(one_step(u, noise, target, jacobian, diffusion).arrival, dense, 1e-12)


@SIZES
@DIFFUSIONS
@pytest.mark.parametrize("equal_eigenvalues", [False, True])
def test_jacobian_equals_finite_differences(d, m, diffusion, equal_eigenvalues):
    start, noise, y, linear, hessian = draws(d, d, m, (m, d), (m, d, d))
    hessian = (hessian + hessian.mT) / 4
    linear = torch.eye(m, d).double() if equal_eigenvalues else linear

    def step(u):
        bend = hessian @ (u - start)
        residual = y - (linear + bend / 2) @ (u - start)
        return one_step(u, noise, residual + (linear + bend) @ u, linear + bend, diffusion)

    weights = (
        torch.eye(m).double() if m <= d else torch.cat([linear.mT, (y + linear @ start)[None]])
    )
    bends = torch.tensordot(weights, hessian, 1)[None]
    shifts = 1e-6 * torch.eye(d).double()
    numeric = torch.stack(
        [(step(start + s).arrival - step(start - s).arrival) / 2e-6 for s in shifts], 2
    )
    assert_near(step_jacobian(step(start), bends), numeric, 1e-7)


@SIZES
def test_cholesky_transport_equals_dense_algebra(d, m):
    u, target, jacobian = draws(d, m, (m, d))
    posterior, (mean, covariance) = (
        Posterior(jacobian[None], target[None], END),
        dense_moments(jacobian, target, END),
    )
    spread = posterior.spread(torch.eye(d).double()[:, None])[:, 0].mT
    assert_near(posterior.mean, mean, 1e-12)
    assert_near(spread @ spread.mT, covariance, 1e-12)
    assert_near(posterior.standardise(mean + spread @ u), u, 1e-12)
    assert_near(posterior.log_volume(), covariance.logdet() / 2, 1e-12)


@pytest.mark.parametrize(
    "proposal",
    [
        torchflow.FlowProposal(2, weights="paper"),
        torchflow.FlowProposal(2, diffusion=0.3, weights="paper"),
        torchflow.FlowProposal(weights="paper"),
        torchflow.UnbiasedFlowProposal(2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("y", [[0.5, 0.2], [NAN, 0.1, NAN, 0.4]], ids=["wide", "tall with gaps"])
def test_gradcheck_of_the_step_and_its_weight(proposal, y):
    def update(mean, variance, bend):
        sample = torchflow.importance_sample(
            y,
            prior_mean=mean,
            prior_cov=variance,
            observation=lambda x: (x + bend * x.roll(1).sin()).repeat(2)[: len(y)],
            observation_cov=0.5,
            proposal=proposal,
            num_particles=3,
            generator=seeded(0),
        )
        return sample.particles, sample.log_weights + sample.log_evidence

    leaves = [tensor(value).requires_grad_() for value in ([0.1, -0.2, 0.3], 0.8, 0.3)]
    assert torch.autograd.gradcheck(update, leaves, fast_mode=True)


def test_grid_narrows_by_equal_factors():
    grid = geometric_grid(tensor([1e4]), 4)
    assert_near((1 + 1e4 * grid).log().diff(dim=0), [np.log(10_001) / 4] * 4, 1e-9)
    assert (grid[0], grid[-1]) == (0, 1)


def test_bridge_keeps_the_path_and_has_the_brownian_law():
    zero = torch.zeros(40_000, dtype=torch.float64)
    path = BrownianPath(zero, 1, Random.like(zero, seeded(0)))
    times = tensor([0.8, 0.3, 0.1, 0.5, 1.0])  # two rejections, then steps between and beyond
    values = torch.cat([path.increment(zero, zero + time) for time in times], 1)
    assert_mean(values[:, :, None] * values[:, None], torch.minimum(times[:, None], times))
    assert_near(path.increment(zero + 0.3, zero + 0.8), values[:, 0] - values[:, 1], 1e-12)
