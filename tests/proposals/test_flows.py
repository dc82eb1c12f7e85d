"""Both flows as users meet them."""

import pytest
import torch

import torchflow
from experiments.cases import CASES
from experiments.common import error, seeded
from experiments.paper_tables import scenario
from tests.support import assert_near, tensor, walk
from torchflow.proposals.flow import adaptive, ledger


@pytest.mark.parametrize("steps", [4, 16])
@pytest.mark.parametrize("name", CASES)
def test_unbiased_evidence_at_kinks_and_singularities(name, steps):
    evidence, _ = CASES[name].exact(1000)
    sample = CASES[name].sample(torchflow.UnbiasedFlowProposal(steps), 1500, 100, compiled=True)
    ratios = sample.log_evidence.exp() / evidence
    standard_error = ratios.std() / 10
    assert standard_error < 0.01
    assert abs(ratios.mean() - 1) < 3 * standard_error


def test_the_papers_weights_are_biased_at_a_kink_and_it_warns_once():
    case, proposal = CASES["hinge, above"], torchflow.FlowProposal()
    with pytest.warns(torchflow.AccuracyWarning, match="relu.*UnbiasedFlowProposal") as caught:
        ratios = [
            case.sample(proposal, 2000, 1, seed).log_evidence.exp() / 0.08373 for seed in (0, 1)
        ]
    assert len(caught) == 1
    assert min(ratios) > 1.3


def test_flow_beats_fifty_times_the_bootstrap_particles_on_rugged():
    model, x, y = scenario("rugged", 0, 50, 10)
    flow, bootstrap = (
        torchflow.ParticleFilter(model, proposal, count).compile()(y, generator=seeded(1))
        for proposal, count in (
            (torchflow.FlowProposal(), 100),
            (torchflow.BootstrapProposal(), 5000),
        )
    )
    assert flow.ess.mean() >= 15
    assert 5 <= flow.steps.mean() <= 40
    assert error(flow.mean, x).mean() <= error(bootstrap.mean, x).mean() / 2


@pytest.mark.parametrize(
    ("proposal", "count", "message"),
    [
        (torchflow.FlowProposal(2), "folds", "folded"),
        (torchflow.FlowProposal(max_steps=3), "capped", "step cap"),
    ],
)
def test_folds_and_the_cap_are_counted_and_reported(proposal, count, message):
    model = walk(observation=lambda x: (3 * x).sin(), observation_cov=1e-3)
    with pytest.warns(torchflow.AccuracyWarning) as caught:
        result = torchflow.ParticleFilter(model, proposal, 200)([0.3], generator=seeded(0))
    assert any(message in str(warning.message) for warning in caught)
    assert result.diagnostics[count] > 10
    assert result.steps + result.rejections <= 3


@pytest.mark.parametrize("waiting", [1, 24])
def test_late_determinants_and_halvings_at_once_change_nothing(waiting, monkeypatch):
    def run():
        gain = tensor(3.0).requires_grad_()
        model = walk(observation=lambda x: (gain * x).sin(), observation_cov=1e-2)
        result = torchflow.ParticleFilter(model, torchflow.FlowProposal(max_steps=30), 60)(
            [1.2], generator=seeded(0)
        )
        gradient = torch.autograd.grad(result.log_likelihood, gain)
        return result.state.particles, result.state.log_weights, result.diagnostics, gradient

    restarts, restarted = [], adaptive._restarted
    monkeypatch.setattr(adaptive, "_restarted", lambda *a: restarts.append(a) or restarted(*a))
    expected = run()
    assert restarts
    monkeypatch.setattr(ledger, "_PENDING_ATTEMPTS", waiting)
    monkeypatch.setattr(adaptive, "_FEW_ROWS", 0)
    torch.testing.assert_close(run(), expected)


def test_a_tighter_tolerance_takes_more_steps_and_ends_nearer_the_true_flow():
    def ends(proposal):
        return CASES["parabola"].sample(proposal, 100, 1, compiled=True)

    limit = ends(torchflow.FlowProposal(2000)).particles
    loose, tight = (ends(torchflow.FlowProposal(tolerance=t, max_steps=999)) for t in (0.1, 0.001))
    assert tight.steps > 3 * loose.steps
    assert (tight.particles - limit).abs().mean() < (loose.particles - limit).abs().mean() / 3


def test_paths_run_from_the_prior_draws_to_the_particles():
    case = CASES["parabola"]
    sample = case.sample(
        torchflow.FlowProposal(), 4, 1, keep_path=True, prior_draws=torch.eye(4, 2)
    )
    assert_near(sample.path[0], torch.eye(4, 2), 1e-12)
    assert_near(sample.path[-1], sample.particles, 1e-12)
    assert_near(sample.path_log_weights[-1].log_softmax(-1), sample.log_weights, 1e-12)
    assert (sample.path_times.diff(dim=0) >= 0).all() and (sample.path_times[-1] == 1).all()
