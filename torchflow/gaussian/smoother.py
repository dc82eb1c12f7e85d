"""The smoother of Rauch, Tung and Striebel, on roots of covariances."""

import torch
from torch import Tensor

from ..numerics.linalg import times, triangle
from ..spaces.tangents import carried_to, shifted
from ..statespace.inputs import Inputs, each_step
from ..update.marginal import side_by_side
from .prediction import Prediction


def smoothed(
    predict: Prediction, means: Tensor, roots: Tensor, inputs: Inputs
) -> tuple[Tensor, Tensor]:
    """Return the means ``(T, B, d)`` and covariances given all the data, from the filter's."""
    (steps, _, size, _), space = roots.shape, predict.bound.space
    given, found = each_step(inputs, steps), [(means[-1], roots[-1])]
    for t in reversed(range(steps - 1)):
        now = means[t, :, None], roots[t, :, None], given[t + 1], t + 1
        predicted, joint, *_ = (x[:, 0] for x in predict(*now, joint=True))
        head = joint[:, :size, :size]
        head = head + (head.diagonal(0, 1, 2) == 0).to(head).diag_embed()  # its column is zero
        gain = torch.linalg.solve_triangular(head, joint[:, size:, :size], upper=False, left=False)
        later, spread = found[-1]
        spread = gain @ carried_to(space, predicted, later, spread)
        root = triangle(side_by_side(joint[:, size:, size:], spread))
        found.append(
            shifted(space, means[t], times(gain, space.difference(later, predicted)), root)
        )
    predict.bound.checks.settle()
    means, roots = (torch.stack(part[::-1]) for part in zip(*found, strict=True))
    return means, roots @ roots.mT
