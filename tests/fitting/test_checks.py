"""``fit`` and ``compare`` do not take a likelihood, a start or a parameter on trust."""

import pytest
import torch
from torch import distributions as D
from torch import nn

import torchflow
from experiments.common import seeded
from torchflow import GaussianFilter, LearnableCovariance, fit
from torchflow.choosing import race
from torchflow.choosing.candidates import Candidate

from ..support import assert_near, tensor, walk

Y = walk().simulate(60, generator=seeded(0))[1]


@pytest.mark.parametrize("kind", [LearnableCovariance, nn.Parameter])
def test_a_maximum_is_found_from_a_start_that_is_wrong_by_twenty_decades(kind):
    def variances(scale):
        q, r = (kind(tensor(1.0)) for _ in range(2))
        model = walk(initial_cov=torch.inf, transition_cov=q, observation_cov=r)
        assert fit(GaussianFilter(model), scale * Y[:20], progress=False).converged
        return torch.stack([v() if callable(v) else v for v in (q, r)]).detach() / scale**2

    assert_near(variances(1e10) / variances(1), [1, 1], 0.01)


def test_a_parameter_that_fit_could_not_move_is_refused():
    phi = nn.Parameter(tensor(0.1))
    matrix, named = phi * torch.eye(1).double(), {"observation_cov": nn.Parameter(tensor(1.0))}
    for changes in {"initial_cov": 1 / (1 - phi**2)}, {"transition": lambda x: matrix @ x}:
        (model := walk(**changes)).phi = phi
        with pytest.raises(ValueError, match="computed once"):
            fit(GaussianFilter(model), Y)
    fitted = fit(GaussianFilter(walk(transition=lambda x: phi * x)), Y)
    assert [*fitted.estimates] == ["closed_over.phi"] and phi != 0.1
    plain = tensor(0.1).requires_grad_()
    for changes in {"initial_cov": lambda: plain.exp()}, {"transition": lambda x: plain * x}:
        with pytest.raises(ValueError, match="not its own"):
            fit(GaussianFilter(walk(**changes, **named)), Y)


def test_a_wrong_approximation_gives_way_to_particles():
    """The extended filter sees no slope at zero, and so takes all of y for noise."""
    r = nn.Parameter(tensor(0.3))
    model = walk(transition=lambda x: 0 * x, observation=torch.square, observation_cov=r)
    y, x = model.simulate(25, generator=seeded(0))[1], torch.linspace(-6, 6, 2001).double()
    grid = torch.linspace(0.02, 2, 100).double()[:, None, None]
    heights = (D.Normal(x * x, grid.sqrt()).log_prob(y) - x * x / 2).logsumexp(2).sum(1)
    found = fit(GaussianFilter(model, "extended"), y, generator=seeded(0), progress=False)
    assert "a check, and then ParticleFilter" in found.methods
    assert_near(
        r.detach(), grid[heights.argmax()], 0.5 * found.standard_errors["observation_cov"].item()
    )


def test_a_likelihood_that_is_too_good_to_be_true_does_not_win(monkeypatch):
    class Boaster(GaussianFilter):
        def forward(self, *arguments, **options):
            result = super().forward(*arguments, **options)
            result.log_likelihoods = result.log_likelihoods + 1
            return result

    def build(self, model):
        return self.kind(model, **self.options).compile("eager")

    rivals = [
        Candidate(Boaster, {"method": "extended"}),
        Candidate(torchflow.ParticleFilter, {"num_particles": 50}),
    ]
    monkeypatch.setattr(race, "candidates_for", lambda _: rivals)
    monkeypatch.setattr(Candidate, "build", build)
    model = walk(observation=lambda x: x + 0.01 * x.sin())
    first, second = torchflow.compare(model, Y[:8], generator=seeded(0)).rows
    assert first.unbiased and second.error - first.error == pytest.approx(1, abs=0.05)
    truth = torch.cat([Y[:8], Y[:8] * torch.nan], 1)
    rows = torchflow.compare(
        walk(initial_mean=tensor([0, 0])), truth.nan_to_num(), truth=truth
    ).rows
    assert 0 < rows[0].error < 2
