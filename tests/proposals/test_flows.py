"""Both flows as users meet them."""

import warnings

import pytest
import torch

import torchflow
from experiments.cases import CASES
from experiments.common import error, seeded
from experiments.paper_tables import scenario
from tests.support import assert_mean, assert_near, random_linear, walk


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


@pytest.mark.parametrize(
    "kinked",
    [
        torch.abs,
        torch.nn.LeakyReLU(),
        lambda x: x.clamp(0, 1),
        lambda x: x.max(),
        lambda x: torch.where(x > 0, x, 0),
    ],
)
def test_kinks_are_noticed(kinked):
    with pytest.warns(torchflow.AccuracyWarning, match="kinks"):
        torchflow.ParticleFilter(walk(observation=kinked), torchflow.FlowProposal(1), 5)([0.5])


@pytest.mark.parametrize(
    "make", [torchflow.models.map_tracking, torchflow.models.tracking, torchflow.models.arm]
)
def test_smooth_models_have_no_kinks(make):
    model = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torchflow.ParticleFilter(model, torchflow.FlowProposal(1), 2)(
            model.simulate(1, generator=seeded(0))[1]
        )
    assert not [warning for warning in caught if "kinks" in str(warning.message)]


def test_flow_beats_fifty_times_the_bootstrap_particles_on_rugged():
    model, x, y = scenario("rugged", 0, 100, 10)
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


def test_a_tighter_tolerance_takes_more_steps_and_ends_nearer_the_true_flow():
    def ends(proposal):
        return CASES["parabola"].sample(proposal, 100, 1, compiled=True)

    limit = ends(torchflow.FlowProposal(2000)).particles
    loose, tight = (ends(torchflow.FlowProposal(tolerance=t, max_steps=999)) for t in (0.1, 0.001))
    assert tight.steps > 3 * loose.steps
    assert (tight.particles - limit).abs().mean() < (loose.particles - limit).abs().mean() / 3


def test_a_linear_observation_takes_one_step_and_a_blank_one_none():
    y = torch.tensor([[0.0, 1.0], [torch.nan, torch.nan]])
    assert torchflow.ParticleFilter(random_linear(0).model())(y).steps.tolist() == [1, 0]


def test_paths_run_from_the_prior_draws_to_the_particles():
    case = CASES["parabola"]
    sample = case.sample(
        torchflow.FlowProposal(), 4, 1, keep_path=True, prior_draws=torch.eye(4, 2)
    )
    assert_near(sample.path[0], torch.eye(4, 2), 1e-12)
    assert_near(sample.path[-1], sample.particles, 1e-12)
    assert_near(sample.path_log_weights[-1].log_softmax(-1), sample.log_weights, 1e-12)
    assert (sample.path_times.diff(dim=0) >= 0).all() and (sample.path_times[-1] == 1).all()


@pytest.mark.parametrize(
    "proposal",
    [torchflow.FlowProposal(8, diffusion=0.3), torchflow.UnbiasedFlowProposal(4)],
    ids=repr,
)
def test_moves_leave_the_posterior_unchanged_and_renew_particles(proposal):
    sample = CASES["parabola"].sample(proposal, 1000, 30, moves=4, compiled=True)
    assert_mean(sample.mean, CASES["parabola"].exact(600)[1], slack=0.005)
    assert 0.1 < sample.acceptance.mean() < 0.95
    assert len(sample.particles[0].unique(dim=0)) > 1.2 * sample.ess[0]


@pytest.mark.parametrize("name", ["range", "hinge, below"])
def test_annealing_keeps_the_evidence_unbiased(name):
    sample = CASES[name].sample(
        torchflow.UnbiasedFlowProposal(8), 50, 2000, annealing=3, compiled=True
    )
    assert sample.resamples.mean() > 0.1
    assert_mean(sample.log_evidence.exp() / CASES[name].exact(1000)[0], 1)


def test_pareto_k_agrees_with_arviz():
    import arviz

    log_weights = torch.randn(3, 2000, dtype=torch.float64, generator=seeded(0)) * torch.tensor(
        [[0.3], [1], [3]]
    )
    assert_near(torchflow.pareto_k(log_weights), arviz.psislw(log_weights.numpy())[1], 1e-3)
    assert torchflow.pareto_k(torch.zeros(100)) == -torch.inf
