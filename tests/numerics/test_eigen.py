"""Jacobi rotations, against LAPACK."""

import pytest
import torch

from experiments.common import seeded
from torchflow.kernels.cuda import operators


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, 41])
def test_the_gpus_eigendecomposition(size):
    roots = torch.randn(12, size, size, dtype=torch.float64, generator=seeded(0))
    roots = roots * torch.logspace(-4, 2, size)
    roots[0], roots[1], roots[2, 0] = 0, 1, 0
    matrices = torch.cat([roots @ roots.mT, torch.eye(size)[None]])
    values, basis = operators.eigh(matrices)
    torch.testing.assert_close(basis * values[:, None] @ basis.mT, matrices, rtol=0, atol=1e-8)
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrices))
    torch.testing.assert_close(basis.mT @ basis, torch.eye(size).double().expand_as(basis))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_it_keeps_its_precision_at_any_scale_of_float32(scale):
    roots = torch.randn(5, 6, 6, generator=seeded(0))
    matrices = roots @ roots.mT
    values = operators.eigh(matrices * scale)[0] / scale
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrices), rtol=0, atol=2e-5)
