"""The volume that coordinates give to a covariance, which a Wishart prior needs."""

import pytest
import torch
from torch.distributions import Wishart, constraints

import torchflow
from experiments.common import seeded
from torchflow.inference.coordinates import Coordinates

from ..support import assert_near, tensor, walk

MATRIX = tensor([[2, 0, 0], [0.5, 1, 0], [-1, 0.3, 0.7]])


@pytest.mark.parametrize("support", [constraints.positive_definite, constraints.lower_cholesky])
def test_it_is_the_determinant_of_the_jacobian(support):
    module, lower = torch.nn.Module(), tuple(torch.tril_indices(3, 3))
    module.register_buffer(
        "a", MATRIX @ MATRIX.mT if support is constraints.positive_definite else MATRIX
    )
    point = (coordinates := Coordinates(module, {"a": support})).start
    slopes = torch.func.jacrev(lambda p: coordinates.decode(p)["a"][lower])(point)
    assert_near(coordinates.log_jacobian(point[None]), slopes.slogdet()[1], 1e-12)


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
def test_pmmh_takes_a_wishart_prior():
    unit = torch.eye(2).double()
    pf = torchflow.ParticleFilter(walk(initial_mean=tensor([0, 0]), transition_cov=unit))
    options = {"draws": 8, "warmup": 0, "chains": 2, "generator": seeded(0), "progress": False}
    chains = torchflow.pmmh(pf, unit, {"transition_cov": Wishart(tensor(5.0), unit / 5)}, **options)
    assert (torch.linalg.eigvalsh(chains.posterior["transition_cov"]) > 0).all()
