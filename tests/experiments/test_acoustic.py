"""The estimate of targets that cannot be told apart."""

import torch

from experiments.acoustic import ORDERS, aligned_mean, omat
from experiments.common import seeded


def test_the_aligned_mean_does_not_depend_on_how_particles_order_their_targets():
    generator = seeded(0)
    truth = 40 * torch.rand(3, 1, 4, 4, generator=generator)
    particles = truth + 0.1 * torch.randn(3, 24, 4, 4, generator=generator)
    log_weights = torch.randn(3, 24, generator=generator).log_softmax(1)
    shuffled = particles.take_along_dim(ORDERS[None, :, :, None], 2).flatten(2)

    def mean(particles):
        return (log_weights.exp()[..., None] * particles.flatten(2)).sum(1)

    assert omat(mean(shuffled), truth) > 3
    assert omat(aligned_mean(shuffled, log_weights), mean(particles)) < 1e-4
