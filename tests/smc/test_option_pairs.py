"""Options that change how particles are resampled work together, and keep their target."""

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.cases import CASES
from experiments.exact.kalman import Linear
from torchflow.smc.resampling import transported
from torchflow.spaces.flat import EUCLIDEAN
from torchflow.statespace.cloud import Cloud

from ..support import NAN, assert_mean, assert_near, copies, disguised, random_linear, tensor, walk

TRANSPORT = {"resampling_gradient": "transport"}


def data(system, steps=5):
    y = system.model().simulate(steps, generator=seeded(0))[1]
    y[2] = NAN
    return y


def test_annealing_with_moves_keeps_the_posterior_and_the_evidence():
    case = CASES["parabola"]
    sample = case.sample(torchflow.UnbiasedFlowProposal(4), 500, 60, annealing=3, moves=2)
    evidence, mean = case.exact(600)[:2]
    assert_mean(sample.mean, mean, slack=0.005)
    assert_mean(sample.log_evidence.exp() / evidence, 1)
    assert sample.resamples.mean() > 0.1 and 0.1 < sample.acceptance.mean() < 0.95


def test_annealing_with_moves_keeps_each_particles_ancestor():
    model = walk(
        initial_mean=tensor([0.0, 0]),
        transition_cov=[1.0, 0],
        observation=lambda x: x[:1] ** 2,
        observation_cov=0.01,
    )
    flow = torchflow.UnbiasedFlowProposal(4)
    pf = textbook(model, flow, 50, annealing=3, moves=1, alarms=False)
    result = pf([1.0, 6.0], generator=seeded(0), keep_history=True)
    assert result.resamples[1] and (result.paths()[..., 1].diff(dim=0) == 0).all()


@pytest.mark.parametrize("options", [{"lookahead": True}, {"moves": 1}, {"annealing": 1}], ids=str)
def test_transport_with_another_option_tracks_kalman_and_its_gradient(options):
    gain = tensor(0.8).requires_grad_()
    system = Linear.scalar(A=gain, R=0.5)
    y, flow = data(system), torchflow.UnbiasedFlowProposal(2)
    pf = textbook(disguised(system), flow, 100, **TRANSPORT, **options)
    result, exact = pf(copies(y, 12), generator=seeded(1)), system.filter(y)
    assert_mean(result.mean, exact.mean, slack=0.02, dim=1)
    assert_mean(result.log_likelihood, exact.log_likelihood, slack=0.05)
    found = [torch.autograd.grad(x, gain, retain_graph=True)[0] for x in result.log_likelihood]
    assert_mean(torch.stack(found), torch.autograd.grad(exact.log_likelihood, gain)[0], slack=0.05)


def test_transport_by_other_chances_keeps_the_mean_and_has_its_derivatives():
    x, logits, tilt = torch.randn(3, 1, 6, dtype=torch.float64, generator=seeded(0))

    def moved(logits):
        chances = (logits + tilt).log_softmax(1).detach()
        cloud, logs = transported(Cloud(x[..., None]), logits.log_softmax(1), chances, EUCLIDEAN)
        return cloud.particles[..., 0], logs.exp()

    particles, weights = moved(logits)
    assert_near((particles * weights).sum(), (x * logits.softmax(1)).sum(), 1e-12)
    assert weights.std() > 0.01 and torch.autograd.gradcheck(moved, logits.requires_grad_())


def test_transport_with_marginalised_states_tracks_kalman():
    system = random_linear(0, 3, 2)
    y = data(system)
    pf = textbook(system.model(), None, 100, marginalise=(1, 2), **TRANSPORT)
    result, exact = pf(copies(y, 20), generator=seeded(1)), system.filter(y)
    assert_mean(result.mean, exact.mean, slack=0.02, dim=1)
    assert_mean(result.covariance, exact.covariance, slack=0.05 * exact.covariance.max(), dim=1)
    assert_mean(result.log_likelihood, exact.log_likelihood, slack=0.05)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"moves": 1}, "moves"),
        ({"annealing": 1}, "annealing"),
        ({"pareto_k": True}, "pareto_k"),
        ({"resampling": "residual"}, "residual resampling"),
        (TRANSPORT, "transport resampling"),
    ],
)
def test_an_option_that_keeps_the_loop_in_python_is_shown_at_once(options, reason):
    pf = textbook(walk(), torchflow.UnbiasedFlowProposal(2), **options)
    assert "compiled" not in repr(pf)
    assert f"Python runs the time loop: {reason}" in repr(pf.compile())


def test_a_model_that_does_so_is_shown_after_a_run_and_innovations_do_not():
    found = []
    for changes in {"observation_dof": 3.0}, {}:
        pf = textbook(walk(**changes), torchflow.BootstrapProposal(), innovations=True)
        eager = pf(torch.ones(9), generator=seeded(0)).innovation
        torch.testing.assert_close(
            pf.compile()(torch.ones(9), generator=seeded(0)).innovation, eager
        )
        found.append(pf.extra_repr())
    assert found[0].endswith("the time loop: Student-t noise") and found[1].endswith(
        "as a schedule"
    )
