"""Jacobi rotations, against LAPACK."""

import pytest
import torch

from experiments.common import seeded
from torchflow.numerics.eigen import jacobi


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16])
def test_the_gpus_eigendecomposition(size):
    roots = torch.randn(50, size, size, dtype=torch.float64, generator=seeded(0))
    roots = roots * torch.logspace(-4, 2, size)
    roots[0], roots[1], roots[2, 0] = 0, 1, 0
    matrices = torch.cat([roots @ roots.mT, torch.eye(size)[None]])
    values, basis = jacobi(matrices)
    torch.testing.assert_close(basis * values[:, None] @ basis.mT, matrices, rtol=0, atol=1e-8)
    torch.testing.assert_close(values.sort().values, torch.linalg.eigvalsh(matrices))
