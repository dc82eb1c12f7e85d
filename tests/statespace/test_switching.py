import itertools

import pytest
import torch

import torchflow
from experiments.common import seeded, textbook

from ..support import NAN, assert_mean, copies, disguise, tensor, walk

MODES = [(0.9, 0.1, 1.0, 0.2), (-0.5, 1.0, 2.0, 0.5)]  # A, Q, H, R
CHAIN, FIRST, Y = (
    tensor([[0.8, 0.2], [0.3, 0.7]]),
    tensor([0.6, 0.4]),
    tensor([[0.5], [-1.2], [NAN], [1.0]]),
)


def switching(shape=lambda x: x):
    modes = [
        walk(
            transition=lambda x, a=a: a * x,
            transition_cov=q,
            observation=lambda x, h=h: h * shape(x),
            observation_cov=r,
        )
        for a, q, h, r in MODES
    ]
    return torchflow.SwitchingModel(modes, CHAIN, FIRST)


def enumerated(y):
    """Return every sequence of modes, its joint density with y, and the states' mean given both."""
    sequences, seen = torch.tensor(list(itertools.product((0, 1), repeat=len(y)))), ~y[:, 0].isnan()
    densities, means = [], []
    for modes in sequences:
        a, q, h, r = tensor(MODES)[modes].mT
        root = (torch.eye(len(y)) - a[1:].diag(-1)).inverse() * torch.cat(
            [tensor([1.0]), q[1:]]
        ).sqrt()
        cross = (root @ root.mT * h)[:, seen]
        spread = h[seen, None] * cross[seen] + r[seen].diag()
        law = torch.distributions.MultivariateNormal(0 * y[seen, 0], spread)
        densities.append(
            FIRST[modes[0]] * CHAIN[modes[:-1], modes[1:]].prod() * law.log_prob(y[seen, 0]).exp()
        )
        means.append(cross @ spread.inverse() @ y[seen, 0])
    return sequences, torch.stack(densities), torch.stack(means)


def check(pf):
    result = pf(copies(Y, 20), generator=seeded(0))
    for t in range(len(Y)):
        sequences, densities, _ = enumerated(Y[: t + 1])
        assert_mean(
            result.mode_probabilities[t, :, 1],
            densities[sequences[:, t] == 1].sum() / densities.sum(),
            0.003,
        )
    assert_mean(result.log_likelihood.exp(), densities.sum())


def test_mode_probabilities_match_enumeration(proposal):
    check(textbook(switching(disguise), proposal, 300))


@pytest.mark.parametrize("options", [{}, {"lookahead": True}, {"moves": 1}], ids=str)
def test_linear_modes_compiled(options):
    check(textbook(switching(), torchflow.UnbiasedFlowProposal(), 500, **options).compile())


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_smoothing(method):
    _, densities, means = enumerated(Y)
    paths = textbook(switching(), num_particles=400).smooth(
        copies(Y, 20), generator=seeded(0), method=method
    )
    assert_mean(paths[..., 0].mean(2), densities @ means / densities.sum(), slack=0.005, dim=1)


def test_simulated_modes_follow_the_chain():
    _, _, modes = switching().simulate_with_modes(2, 10_000, generator=seeded(0))
    assert_mean(modes.double(), [0.4, (FIRST @ CHAIN)[1]], dim=1)


def test_unsound_models_are_refused():
    with pytest.raises(ValueError, match="transition_probs.*sum to 1"):
        torchflow.SwitchingModel([walk(), walk()], [[1, 1], [0, 1]])
    with pytest.raises(ValueError, match="same sizes"):
        torchflow.SwitchingModel([walk(), walk(initial_mean=tensor([0, 0]))], CHAIN).simulate(1)
    with pytest.raises(ValueError, match="ancestors"):
        textbook(switching(), resampling_gradient="transport")
