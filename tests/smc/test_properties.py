"""Seeded properties of the filter on random linear models."""

from dataclasses import replace
from functools import partial

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchflow
from experiments.common import seeded, textbook

from ..conftest import PROPOSALS
from ..support import NAN, assert_mean, assert_near, copies, disguised, random_linear

SYSTEMS = st.builds(random_linear, st.integers(0, 999), st.integers(1, 4), st.integers(1, 4))
ANY_PROPOSAL = st.sampled_from(list(PROPOSALS.values()))


def gappy(system, seed=0):
    _, y = system.model().simulate(3, generator=seeded(seed))
    return y.masked_fill(torch.rand(y.shape, generator=seeded(seed + 1)) < 0.25, NAN)


def run(system, make, y):
    return textbook(disguised(system), make(), 30)(y, generator=seeded(0))


@given(SYSTEMS, st.integers(0, 99))
def test_agrees_with_kalman_whatever_shares_the_batch(system, seed):
    y, stranger = gappy(system, seed), 30 * gappy(system, seed + 7)
    batch = torch.cat([copies(y, 30), stranger[:, None]], 1)
    result, exact = (
        textbook(system.model(), num_particles=500)(batch, generator=seeded(0)),
        system.filter(y),
    )
    assert_mean((result.log_likelihood[:30] - exact.log_likelihood).exp(), 1)
    assert_mean(result.mean[:, :30], exact.mean, slack=0.01, dim=1)


@settings(max_examples=15)
@given(SYSTEMS, ANY_PROPOSAL, st.integers(-8, 8), st.integers(-8, 8))
def test_units_do_not_matter(system, make, state_power, sensor_power):
    a, b = (
        10.0 ** (power * torch.linspace(1, -1, n).double())
        for power, n in ((state_power, len(system.m)), (sensor_power, len(system.R)))
    )
    scaled = replace(
        system,
        m=a * system.m,
        P=a[:, None] * system.P * a,
        A=a[:, None] * system.A / a,
        Q=a[:, None] * system.Q * a,
        H=b[:, None] * system.H / a,
        R=b[:, None] * system.R * b,
    )
    y = gappy(system)
    assert_near(run(scaled, make, b * y).mean / a, run(system, make, y).mean, 1e-6)


@settings(max_examples=15)
@given(SYSTEMS, st.data())
def test_the_order_of_observations_does_not_matter(system, data):
    order, y = data.draw(st.permutations(range(len(system.R)))), gappy(system)
    shuffled = replace(system, H=system.H[order], R=system.R[order][:, order])
    flow = partial(
        torchflow.FlowProposal, weights="paper"
    )  # its roots are symmetric, so a seed repeats
    first, second = run(system, flow, y), run(shuffled, flow, y[:, order])
    assert_near(first.mean, second.mean, 1e-8)
    assert_near(first.log_likelihood, second.log_likelihood, 1e-8)


@settings(max_examples=15)
@given(SYSTEMS, ANY_PROPOSAL, st.booleans())
def test_step_in_a_loop_equals_forward(system, make, lookahead):
    pf = textbook(disguised(system), make(), 10, lookahead=lookahead)
    y, state, generator = torch.stack([gappy(system), gappy(system, 5)], 1), None, seeded(0)
    whole = pf(y, generator=seeded(0))
    for row, mean in zip(y, whole.mean, strict=True):
        state = pf.step(row, state, generator=generator)
        assert torch.equal(state.mean, mean)
    assert torch.equal(state.log_likelihood, whole.log_likelihood)
