"""``SharedFlowProposal`` is exactly weighted, efficient, and the default for networks."""

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from experiments.learning import music
from torchflow import SharedFlowProposal

from ..support import NAN, assert_mean, copies, random_linear, tensor, walk


def run(model, y, count=20, runs=1000, proposal=None, **options):
    pf = textbook(model, proposal or SharedFlowProposal(), count, alarms=False, **options)
    return pf(copies(y, runs), generator=seeded(0))


def test_a_linear_model_with_gaps_and_its_gradient():
    system = random_linear(0, 3, 2)
    y, gain = system.model().simulate(5, generator=seeded(0))[1], system.A.requires_grad_()
    y[1, 0], y[3] = NAN, NAN
    result, exact = run(system.model(), y), system.filter(y).log_likelihood
    ratios = (result.log_likelihood - exact.detach()).exp()
    assert_mean(ratios, 1)
    assert result.ess[0].mean() > 19
    found = [torch.autograd.grad(x.mean(), gain, retain_graph=True)[0] for x in ratios.view(20, -1)]
    assert_mean(torch.stack(found), torch.autograd.grad(exact, gain)[0])


SHARP = {
    "Gaussian": (lambda x: D.Normal(x + 0.3 * x.sin(), 0.01), 1.5),
    "counts": (lambda x: D.Poisson(100 * x.exp()), 400.0),
    "binomial": (lambda x: D.Binomial(500, logits=x), 400.0),
    "volatility": (lambda x: D.Normal(0.0, (x / 2).exp()), 2.5),
    "gamma": (lambda x: D.Gamma(50.0, 50 * (-x).exp()), 2.0),
    "classes": (lambda x: D.Categorical(logits=torch.cat([3 * x, -x, 0 * x])), 0.0),
}


@pytest.mark.parametrize("name", SHARP)
@pytest.mark.parametrize("as_score", [False, True])
def test_smooth_laws_against_quadrature(name, as_score):
    (law, value), x = SHARP[name], torch.linspace(-8, 8, 20_001, dtype=torch.float64)
    score = {"observation": None, "observation_log_prob": lambda y, x: law(x).log_prob(y[0])}
    model = walk(observation_cov=None, **score if as_score else {"observation": law})
    D.Distribution.set_default_validate_args(False)
    logs = torch.vmap(lambda x: law(x[None]).log_prob(tensor(value)).sum())(x)
    exact = torch.trapezoid((D.Normal(0.0, 1.0).log_prob(x) + logs).exp(), x)
    result = run(model, tensor([[value]]), 50, 400)
    assert_mean(result.log_likelihood.exp() / exact, 1)
    assert result.ess.mean() > 35


@pytest.mark.parametrize(
    "changes",
    [
        {"transition": lambda x, noise: x + (noise[0] + noise[1]) / 2**0.5, "transition_noise": 2},
        {
            "transition": lambda x: D.TransformedDistribution(
                D.Normal(0 * x, 1.0), D.AffineTransform(x, 1)
            )
        },
    ],
    ids=["simulator", "transformed"],
)
def test_dynamics_that_are_made_of_noise_are_steered(changes):
    y, system = tensor([[0.5], [1.5], [0.2]]), Linear.scalar(R=1e-4)
    result = run(walk(transition_cov=None, observation_cov=1e-4, **changes), y)
    assert_mean((result.log_likelihood - system.filter(y).log_likelihood).exp(), 1)
    assert result.ess.mean() > 18


def test_a_student_sensor_is_found_from_far_out_in_its_tail():
    model = walk(initial_mean=tensor([0, 0]), observation_cov=1e-4, observation_dof=8.0)
    result = run(model, tensor([[1.0, -1.5]]), 100, 50)
    assert result.ess.mean() > 50
    assert_mean(result.mean[0], tensor([1.0, -1.5]), slack=1e-3)


def test_a_singular_prior_and_a_precise_sensor_in_float32():
    model = walk(
        initial_mean=torch.tensor([100.0, 1, 0]),
        initial_cov=[1.0, 0, 1],
        observation=lambda x: x.sum(),
        observation_cov=1e-4,
    )
    result = run(model, torch.tensor([[102.0]]))
    exact = D.Normal(101.0, (2 + 1e-4) ** 0.5).log_prob(torch.tensor(102.0))
    assert_mean((result.log_likelihood - exact).exp(), 1, slack=1e-3)
    assert result.ess.mean() > 18


class Once(torch.autograd.Function):
    """It has a first derivative, and no second."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.tanh()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(output)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * (1 - ctx.saved_tensors[0] ** 2)


def test_it_needs_no_second_derivative():
    gain = tensor(3.0).requires_grad_()
    model = walk(
        observation=lambda x: D.Poisson(50 * Once.apply(x / gain).exp()), observation_cov=None
    )
    pf = textbook(model, SharedFlowProposal(), 50).compile()
    result = pf(tensor([70.0] * 9), generator=seeded(0))
    assert result.ess.mean() > 30 and torch.autograd.grad(result.log_likelihood, gain)[0].isfinite()


def chorales():
    torch.manual_seed(0)
    model = music.deep_markov_model()
    nn.init.normal_(model.observation.network[2].weight, std=0.7)
    return model, model.simulate(9, 4, generator=seeded(0))[1]


def test_it_is_the_default_for_a_network_and_compiles_to_the_same_gradients():
    model, y = chorales()
    found, pf = [], textbook(model.double(), num_particles=8, alarms=False)
    y[6:, 0] = NAN
    for _ in range(2):
        result = pf(y, generator=seeded(0))
        found.append(torch.autograd.grad(result.log_likelihood.sum(), [*pf.parameters()]))
        pf.compile()
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-6)
    plain = textbook(model, torchflow.BootstrapProposal(), 8, alarms=False)
    assert isinstance(pf.proposal, SharedFlowProposal) and "Python" not in repr(pf)
    assert result.log_likelihood.sum() > plain(y, generator=seeded(0)).log_likelihood.sum() + 20


def test_where_it_cannot_serve_the_default_is_laplace():
    model, y = chorales()
    pf = textbook(torchflow.SwitchingModel([model], [[1.0]]), num_particles=2)
    pf(y[:1])
    assert isinstance(pf.proposal, torchflow.LaplaceProposal)
    pf = textbook(model, num_particles=2, alarms=False)
    assert torchflow.twisted_log_likelihood(pf, y[:2, 0], refinements=1).isfinite()
