"""``FlowProposal`` has exact weights by default, whatever h and its steps are."""

import pytest
import torch

from experiments.common import seeded, textbook
from experiments.compare_gradients import START, TRUE, exact_loss, model_of
from experiments.exact.cases import CASES, FOLDS, Case
from torchflow import FlowProposal
from torchflow.proposals.flow.anchored import AnchoredFlow
from torchflow.proposals.flow.anchored_step import counted_step

from ..support import assert_near, tensor, walk


def assert_evidence(case, proposal, count=600):
    ratios = case.sample(proposal, count, 100).log_evidence.exp() / case.exact(700)[0]
    assert ratios.std() / 10 < 0.015 and abs(ratios.mean() - 1) < 0.03


@pytest.mark.filterwarnings("ignore:The model returned NaN")
@pytest.mark.parametrize("name", [*FOLDS, "hinge, above", "ReLU network"])
def test_the_evidence_where_the_papers_is_wrong(name):
    assert_evidence((CASES | FOLDS)[name], FlowProposal())


@pytest.mark.parametrize(
    "proposal",
    [FlowProposal(3), FlowProposal(diffusion=0.2), FlowProposal(tolerance=1e-4)],
    ids=repr,
)
def test_on_a_grid_with_diffusion_and_with_noise_that_is_used_again(proposal):
    assert_evidence(FOLDS["sine"], proposal, 1000)


@pytest.mark.parametrize("width", [2, 4])
def test_a_walk_back_undoes_a_walk_longer_than_its_queue(width, monkeypatch):
    """So the prior draws' paths have the density that the mixture takes them to have."""
    seen, walk_on = [], AnchoredFlow._walk
    monkeypatch.setattr(AnchoredFlow, "_walk", lambda *a: seen.append(a) or walk_on(*a))
    CASES["parabola"].sample(FlowProposal(), 5, 1)
    _, problem, u, linearisation, span, *_ = seen[0]

    def walked(begin, queue, *now):
        fixed = tensor([[0.6, 0.4, 0.3]]), span.information, begin, 1 - begin, 6 + 0 * begin
        carried = 0 * begin, queue, *now
        for _ in range(6):
            carried = problem.map(counted_step, *fixed, *carried)[1:]
        return carried[1:]

    zero, noise = u.new_zeros(5), torch.randn(5, 4, width, dtype=u.dtype)
    queue, *there = walked(zero, noise, u, zero, *linearisation)
    queue, back, log_volume, *_ = walked(zero + 1, -queue.flip(1), *there)
    assert (there[0] - u).abs().max() > 0.1
    assert_near(back, u, 1e-8)
    assert_near(log_volume, zero, 1e-8)
    assert_near(-queue.flip(1), noise, 1e-8)


def test_steps_follow_the_bend_and_the_tolerance_up_to_the_cap():
    def run(bend, **options):
        case = Case(lambda x: x[1] + bend * x[0] ** 2, 0.01, (0, 0), 0.5)
        return case.sample(FlowProposal(**options), 10, 1)

    assert 1 == run(1e-5).steps < run(0.01).steps < run(1).steps < run(1, tolerance=1e-3).steps
    capped = run(1, max_steps=2)
    assert capped.steps == 2 and capped.capped == 10 and run(1).capped == 0


@pytest.mark.parametrize("noise", [1.0, 0.1, 0.01])
def test_gradients_are_quiet(noise):
    y = model_of(tensor(TRUE), noise).simulate(10, 8, generator=seeded(0))[1]
    theta = tensor(START).requires_grad_()
    (exact,) = torch.autograd.grad(exact_loss(theta, y, noise), theta)
    total = textbook(model_of(theta, noise))(y, generator=seeded(1)).log_likelihood
    assert (torch.autograd.grad(-total.mean(), theta)[0] - exact).norm() < 0.1 * exact.norm()


def test_the_default_filter_has_them_at_a_kink():
    pf = textbook(walk(observation=torch.relu, observation_cov=0.01))
    found = pf(torch.full((1, 300, 1), 0.1), generator=seeded(0)).log_likelihood.exp().mean()
    assert abs(found / FOLDS["ReLU"].exact(700)[0] - 1) < 0.03
    assert pf.proposal.weights == "exact"


def test_other_weights_are_refused():
    with pytest.raises(ValueError, match="weights must be one of exact, paper"):
        FlowProposal(weights="printed")
