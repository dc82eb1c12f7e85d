"""The filter's options, against the Kalman filter."""

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear
from experiments.learning.training import read_columns
from torchflow.smc.resampling import SCHEMES

from ..support import NAN, assert_mean, assert_near, copies, disguised, random_linear, walk

OPTIONS = [
    *({"resampling": scheme} for scheme in SCHEMES),
    {"ess_threshold": 0.5},
    {"resampling_gradient": "soft"},
    {"resampling_gradient": "detach"},
    {"moves": 2},
    {"annealing": 2},
    {"lookahead": True, "moves": 1, "ess_threshold": 0.7},
]


def problem():
    system = random_linear(3)
    _, y = system.model().simulate(5, generator=seeded(0))
    y[2, 1] = NAN
    return system, y, system.filter(y)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_likelihood_is_unbiased_with_few_particles(options):
    system, y, exact = problem()
    pf = textbook(disguised(system), torchflow.UnbiasedFlowProposal(3), 10, **options)
    result = pf.compile()(copies(y, 3000), generator=seeded(1))
    ratios = (result.log_likelihood - exact.log_likelihood).exp()
    assert_mean(ratios, 1)
    assert_mean(ratios[:, None] * result.mean[-1], exact.mean[-1])


def test_lookahead_is_unbiased_for_every_proposal(proposal):
    system, y, exact = problem()
    pf = textbook(disguised(system), proposal, 10, lookahead=True)
    result = pf(copies(y, 1000), generator=seeded(1))
    assert_mean((result.log_likelihood - exact.log_likelihood).exp(), 1)
    assert (result.first_stage_ess[1:] < 10).all()


def test_lookahead_evens_the_weights():
    system, y, _ = problem()
    plain, ahead = (
        textbook(system.model(), lookahead=on)(y, generator=seeded(0)) for on in (False, True)
    )
    assert plain.ess.mean() < 90 < 98 < ahead.ess.mean()


def test_transport_resampling_tracks_the_kalman_filter():
    system, y, exact = problem()
    pf = textbook(system.model(), num_particles=100, resampling_gradient="transport")
    assert_mean(pf(copies(y, 20), generator=seeded(0)).mean, exact.mean, slack=0.03, dim=1)


def test_nile_likelihood(nile):
    model = Linear.scalar(P=1e7, Q=1469.1, R=15099).model()
    y = read_columns(nile, "volume")
    result = textbook(model, num_particles=2000)(copies(y, 20), generator=seeded(0))
    assert_mean((result.log_likelihood + 641.5855785).exp(), 1)
    assert result.log_likelihood.std() < 0.4


def test_paths_follow_the_ancestors():
    model = walk(transition=lambda x: x + 1, transition_cov=0.0)
    result = textbook(model, num_particles=20, keep_history=True)([0, 1, 4], generator=seeded(0))
    assert_near(result.paths().diff(dim=0), torch.ones(2, 20), 1e-12)
    assert torch.equal(result.paths()[-1], result.particles[-1])


def test_a_run_can_be_continued():
    system, y, _ = problem()
    pf, generator = textbook(system.model()), seeded(0)
    rest = pf(y[2:], generator=generator, state=pf(y[:2], generator=generator).state)
    whole = pf(y, generator=seeded(0))
    assert torch.equal(rest.mean, whole.mean[2:]) and rest.log_likelihood == whole.log_likelihood


def test_a_subclass_may_define_methods():
    class Drifting(torchflow.StateSpaceModel):
        def __init__(self):
            super().__init__(initial_mean=[0.0], initial_cov=0.0)

        def transition(self, x, u):
            return x + u

        def transition_cov(self, x, u):
            return x**2

        def observation(self, x):
            return x

        def observation_cov(self, u):
            return u

    result = textbook(Drifting(), num_particles=4000)([0, NAN, 9], [1, 2, 4], seeded(0))
    assert_near(result.mean, [0, 2, 7.5], 0.1)
    assert_near(result.covariance, [0, 0, 2], 0.2)


def test_simulate_has_the_models_moments():
    system = random_linear(4)
    x, y = system.model().simulate(2, 20_000, generator=seeded(0))
    for noise, covariance in (
        (x[0] - system.m, system.P),
        (x[1] - x[0] @ system.A.mT, system.Q),
        (y[0] - x[0] @ system.H.mT, system.R),
    ):
        assert_mean(noise[:, :, None] * noise[:, None], covariance)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"moves": 1, "proposal": torchflow.FlowProposal(weights="paper")}, "diffusion"),
        ({"annealing": 1, "proposal": torchflow.ExtendedProposal()}, "must be a flow"),
        ({"num_particles": 0}, "num_particles"),
        ({"ess_threshold": 50}, "share"),
        ({"resampling": "lucky"}, "systematic"),
    ],
)
def test_unsound_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        textbook(walk(), **options)
