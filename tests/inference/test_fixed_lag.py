"""Smoothing online, against the Kalman smoother."""

import torch

import torchflow
from experiments.common import seeded, textbook
from experiments.exact.kalman import Linear

from ..support import NAN, assert_mean, copies


def test_fixed_lag():
    system, y = Linear.scalar(), torch.tensor([[0.0], [2], [NAN], [-1], [3]])
    smoother = torchflow.FixedLagSmoother(textbook(system.model(), num_particles=500), 2)
    state, generator = None, seeded(0)
    for t, row in enumerate(copies(y, 20)):
        state = smoother.step(row, state, generator=generator)
        assert state.step == max(0, t - 2) and len(state.window) <= 3
        assert_mean(state.mean, system.smooth(y[: t + 1]).mean[state.step], slack=0.01)
