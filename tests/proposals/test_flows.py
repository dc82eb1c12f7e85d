"""Both flows as users meet them."""

import pytest
import torch

import torchflow
from experiments.common import error, seeded, textbook
from experiments.exact.cases import CASES, Case
from experiments.paper_tables import scenario
from tests.support import assert_near, tensor, walk
from torchflow.proposals.flow import adaptive, anchored
from torchflow.proposals.flow.anchored_step import grid_step


@pytest.mark.parametrize(("steps", "aimed"), [(4, False), (16, False), (4, True)])
@pytest.mark.parametrize("name", CASES)
def test_unbiased_evidence_at_kinks_and_singularities(name, steps, aimed):
    evidence, _ = CASES[name].exact(1000)
    proposal = torchflow.UnbiasedFlowProposal(steps, aimed=aimed)
    sample = CASES[name].sample(proposal, 1500, 100, compiled=True)
    ratios = sample.log_evidence.exp() / evidence
    standard_error = ratios.std() / 10
    assert standard_error < 0.01
    assert abs(ratios.mean() - 1) < 3 * standard_error


@pytest.mark.parametrize("name", CASES)
def test_aiming_the_prior_draws_raises_the_ess(name):
    plain, aimed = (
        CASES[name].sample(torchflow.UnbiasedFlowProposal(4, aimed=a), 50_000, 1, compiled=True).ess
        for a in (False, True)
    )
    assert aimed > 1.2 * plain


@pytest.mark.parametrize("compiled", [False, True])
def test_aimed_gradients_are_unbiased(compiled):
    def evidence(y):
        return Case(lambda x: x[1] + 0.5 * x[0].sin(), 0.5, (0, 0), y).exact(300)[0]

    y = torch.ones(40, 1, dtype=torch.float64, requires_grad=True)
    sample = torchflow.importance_sample(
        y,
        prior_mean=y.new_zeros(2),
        prior_cov=1.0,
        observation=lambda x: x[1] + 0.5 * x[0].sin(),
        observation_cov=0.25,
        proposal=torchflow.UnbiasedFlowProposal(2, aimed=True),
        num_particles=2000,
        generator=seeded(0),
        compiled=compiled,
    )
    (slopes,) = torch.autograd.grad(sample.log_evidence.exp().sum(), y)
    exact = (evidence(1.001) - evidence(0.999)) / 0.002
    assert abs(slopes.mean() - exact) < 4 * slopes.std() / 40**0.5 < 0.03 * abs(exact)


def test_a_path_that_breaks_down_earns_no_weight(monkeypatch):
    def step(*arguments):
        u, log_volume, *rest = grid_step(*arguments)
        return u, torch.where(u[:, 0] > 0, torch.nan, log_volume), *rest

    monkeypatch.setattr(anchored, "grid_step", step)
    case = Case(lambda x: x[1] - x[0] ** 2 / 20, 0.01, (0, 0), 0.5)  # too sharp for prior draws
    sample = case.sample(torchflow.UnbiasedFlowProposal(1), 2000, 1)
    assert sample.log_weights[sample.particles[..., 0] > 0].exp().sum() == 0
    assert sample.log_evidence.exp() < 0.6 * case.exact()[0]


def test_the_papers_weights_are_biased_at_a_kink_and_it_warns_once():
    case, proposal = CASES["hinge, above"], torchflow.FlowProposal(weights="paper")
    with pytest.warns(torchflow.AccuracyWarning, match="relu.*default weights") as caught:
        ratios = [
            case.sample(proposal, 2000, 1, seed).log_evidence.exp() / 0.08373 for seed in (0, 1)
        ]
    assert len(caught) == 1
    assert min(ratios) > 1.3


def test_flow_beats_fifty_times_the_bootstrap_particles_on_rugged():
    model, x, y = scenario("rugged", 0, 50, 10)
    flow, bootstrap = (
        textbook(model, proposal, count).compile()(y, generator=seeded(1))
        for proposal, count in (
            (torchflow.FlowProposal(weights="paper"), 100),
            (torchflow.BootstrapProposal(), 5000),
        )
    )
    assert flow.ess.mean() >= 15
    assert 5 <= flow.steps.mean() <= 40
    assert error(flow.mean, x).mean() <= error(bootstrap.mean, x).mean() / 2


@pytest.mark.parametrize(
    ("proposal", "count", "message"),
    [
        (torchflow.FlowProposal(2, weights="paper"), "folds", "folded"),
        (torchflow.FlowProposal(max_steps=3, weights="paper"), "capped", "step cap"),
    ],
)
def test_folds_and_the_cap_are_counted_and_reported(proposal, count, message):
    model = walk(observation=lambda x: (3 * x).sin(), observation_cov=1e-3)
    with pytest.warns(torchflow.AccuracyWarning) as caught:
        result = textbook(model, proposal, 200)([0.3], generator=seeded(0))
    assert any(message in str(warning.message) for warning in caught)
    assert result.diagnostics[count] > 10
    assert result.steps + result.rejections <= 3


@pytest.mark.parametrize("waiting", [1, 24])
def test_late_determinants_and_halvings_at_once_change_nothing(waiting, monkeypatch):
    def run():
        gain = tensor(3.0).requires_grad_()
        model = walk(observation=lambda x: (gain * x).sin(), observation_cov=1e-2)
        result = textbook(model, torchflow.FlowProposal(max_steps=30, weights="paper"), 60)(
            [1.2], generator=seeded(0)
        )
        gradient = torch.autograd.grad(result.log_likelihood, gain)
        return result.state.particles, result.state.log_weights, result.diagnostics, gradient

    restarts, restarted = [], adaptive._restarted
    monkeypatch.setattr(adaptive, "_restarted", lambda *a: restarts.append(a) or restarted(*a))
    expected = run()
    assert restarts
    monkeypatch.setattr(adaptive, "_PENDING_ATTEMPTS", waiting)
    monkeypatch.setattr(adaptive, "_FEW_ROWS", 0)
    torch.testing.assert_close(run(), expected)


def test_a_tighter_tolerance_takes_more_steps_and_ends_nearer_the_true_flow():
    def ends(proposal):
        return CASES["parabola"].sample(proposal, 100, 1, compiled=True)

    limit = ends(torchflow.FlowProposal(2000, weights="paper")).particles
    loose, tight = (
        ends(torchflow.FlowProposal(tolerance=t, max_steps=999, weights="paper"))
        for t in (0.1, 0.001)
    )
    assert tight.steps > 3 * loose.steps
    assert (tight.particles - limit).abs().mean() < (loose.particles - limit).abs().mean() / 3


def test_paths_run_from_the_prior_draws_to_the_particles():
    case = CASES["parabola"]
    sample = case.sample(
        torchflow.FlowProposal(weights="paper"), 4, 1, keep_path=True, prior_draws=torch.eye(4, 2)
    )
    assert_near(sample.path[0], torch.eye(4, 2), 1e-12)
    assert_near(sample.path[-1], sample.particles, 1e-12)
    assert_near(sample.path_log_weights[-1].log_softmax(-1), sample.log_weights, 1e-12)
    assert (sample.path_times.diff(dim=0) >= 0).all() and (sample.path_times[-1] == 1).all()
