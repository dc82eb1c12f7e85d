"""What every proposal owes: one contract."""

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.cases import CASES
from tests.conftest import PROPOSALS
from tests.support import NAN, assert_mean, copies, disguised, random_linear, tensor

EVERY = PROPOSALS | {
    "aimed": lambda: torchflow.UnbiasedFlowProposal(2, aimed=True),
    "unbiased": lambda: torchflow.UnbiasedFlowProposal(3),
    "stochastic": lambda: torchflow.FlowProposal(diffusion=0.1),
    "paper's grid": lambda: torchflow.FlowProposal(3, weights="paper"),
    "paper's, stochastic": lambda: torchflow.FlowProposal(diffusion=0.1, weights="paper"),
    "paper's stochastic grid": lambda: torchflow.FlowProposal(3, diffusion=0.1, weights="paper"),
}


@pytest.fixture(params=EVERY)
def proposal(request):
    return EVERY[request.param]()


def bent_model():
    system = random_linear(0, 3, 2)
    return system.model(observation=lambda x: system.H.to(x) @ x + 0.3 * x[:2].sin())


@pytest.mark.parametrize(("d", "m"), [(3, 2), (2, 3)])
def test_matches_the_kalman_filter_with_missing_entries(proposal, d, m, ready):
    system = random_linear(1, d, m)
    _, y = system.model().simulate(4, generator=seeded(0))
    y[1, 0], y[2] = NAN, NAN
    exact = system.filter(y)
    result = ready(textbook(disguised(system), proposal, 400))(copies(y, 16), generator=seeded(1))
    assert_mean((result.log_likelihood - exact.log_likelihood).exp(), 1)
    assert_mean(result.mean, exact.mean, slack=0.01, dim=1)
    assert_mean(result.covariance, exact.covariance, slack=0.02, dim=1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_shapes_and_dtypes(proposal, dtype, batch):
    pf = textbook(bent_model(), proposal, 7, keep_history=True).to(dtype)
    result = pf(torch.zeros(2, *batch, 2), generator=seeded(0))
    shapes = {
        "mean": (3,),
        "covariance": (3, 3),
        "ess": (),
        "particles": (7, 3),
        "log_weights": (7,),
    }
    for name, shape in (shapes | dict.fromkeys(proposal.reports, ())).items():
        assert getattr(result, name).shape == (2, *batch, *shape)
        assert getattr(result, name).dtype == dtype
    assert result.log_likelihood.shape == batch
    assert result.paths().shape == (2, *batch, 7, 3)


def test_compiled_values_and_gradients_are_the_eager_ones(proposal, backend):
    found = []
    for compiled in False, True:
        system, y = random_linear(0, 3, 2), tensor([[0.5, 1.0], [NAN, -1.0]]).requires_grad_()
        leaves = [y, *(getattr(system, name).requires_grad_() for name in "mPAQHR")]
        model = system.model(observation=lambda x, H=system.H: H @ x + 0.3 * x[:2].sin())
        pf = textbook(model, proposal, 9)
        result = (pf.compile(backend) if compiled else pf)(y, generator=seeded(0))
        gradients = torch.autograd.grad(result.log_likelihood + result.mean.sum(), leaves)
        assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)
        found.append([result.mean, result.log_likelihood, *gradients])
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-8)


def test_evidence_on_a_smooth_model_matches_quadrature(proposal):
    case = CASES["parabola"]
    evidence, mean = case.exact(600)
    sample = case.sample(proposal, 300, 30)
    # The paper's weights need small steps; three are enough to show a mistake in them.
    assert_mean(sample.log_evidence.exp() / evidence, 1, slack=0 if proposal.unbiased else 0.02)
    assert_mean(sample.mean, mean, slack=0.03)


@pytest.mark.parametrize(
    "make", [torchflow.ExtendedProposal, torchflow.UnscentedProposal, torchflow.LaplaceProposal]
)
def test_a_failed_fit_falls_back_and_is_counted(make):
    """h is undefined around the prior mean, and nearly every sigma point."""
    x = torch.linspace(1e-6, 8, 80_000, dtype=torch.float64)
    truth = torch.trapezoid((-((x + 0.2) ** 2) / 2 - 2 * (1 - x.sqrt()) ** 2).exp(), x) / torch.pi
    with pytest.warns(torchflow.AccuracyWarning, match="weight zero"):
        sample = torchflow.importance_sample(
            torch.ones(20, 1),
            prior_mean=tensor([-0.2]),
            prior_cov=1.0,
            observation=torch.sqrt,
            observation_cov=0.25,
            proposal=make(),
            num_particles=300,
            generator=seeded(0),
        )
    assert (sample.fallbacks == 300).all()
    assert_mean(sample.log_evidence.exp(), truth)
