"""The resampling schemes."""

import pytest
import torch

from experiments.common import seeded
from torchflow.numerics.randomness import Random
from torchflow.smc.resampling import SCHEMES, invert_cdf

from ..support import assert_mean


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_in_proportion_to_weight(scheme):
    weights = torch.tensor([0.0, 0.55, 0.05, 0.0, 0.4, 0.0]).expand(5000, -1)
    ancestors = SCHEMES[scheme](weights, Random.like(weights, seeded(0)))
    counts = torch.nn.functional.one_hot(ancestors, 6).sum(1).double()
    assert_mean(counts, 6 * weights[0].double(), slack=1e-6)


def test_resampling_never_overruns():
    assert invert_cdf(
        torch.tensor([[0.5, 0.4999999, 0]]), torch.tensor([[0.99999994, 1.0]])
    ).tolist() == [[1, 1]]
