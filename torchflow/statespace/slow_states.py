"""Which states get so little noise that resampling would leave them with too few values."""

import torch
from torch import Tensor

from ..numerics.tensors import as_list, identity
from ..spaces.base import Space
from ..spaces.tangents import components_of
from ..update.marginal import Components
from .bound_state_space import BoundStateSpaceModel
from .covariances import as_matrix
from .linearity import noiseless_states

_READINGS = 5  # that narrow the start, before a state is judged
_STEPS, _RENEWED = 10, 0.02  # so many steps renew less than this share of a slow state's variance
_OFFSET, _REACH = 0.137, 0.01  # in the start's deviations: where slopes are taken, and over what


@torch.no_grad()
def slow_states(bound: BoundStateSpaceModel) -> Components:
    """Return the components that are uncertain, and that noise renews slowly or not at all.

    It follows the covariance of the model as linearised at its start, with inputs of one. So it
    reads no data, and gives the same on every rank of a distributed job.
    """
    if not bound.gaussian_dynamics.gaussian_functions():
        return noiseless_states(bound)
    with bound.cache.aside(compiled=False):
        P, A, Q, H = _linearised(bound)
    unit, fresh = identity(len(P), P), torch.zeros_like(P)
    for t in range(_READINGS):
        P = A @ P @ A.mT + Q if t else P
        P = torch.linalg.solve_ex(unit + P @ H.mT @ H, P).result
    for _ in range(_STEPS):
        P, fresh = A @ P @ A.mT, A @ fresh @ A.mT + Q
    if not (P + fresh).isfinite().all():
        return noiseless_states(bound)
    slow = as_list(fresh.diagonal() < _RENEWED * P.diagonal())
    return components_of(bound.space, [axis for axis, is_slow in enumerate(slow) if is_slow])


def _linearised(bound: BoundStateSpaceModel) -> list[Tensor]:
    """Return the start's covariance, the dynamics' slope and noise, and the whitened sensor's."""
    space, first = bound.space, bound.start.as_gaussian(bound.start.sizes[0] or 1)
    mean, root = (part[:1] for part in first)
    scales = root[0, 0].norm(dim=1).clamp_max(1)
    scales = torch.where(scales > 0, scales, 1)
    steps = torch.cat([0 * scales[None], _REACH * scales.diag()]) + _OFFSET * scales
    points = space.reached(mean, steps[None])
    inputs = {key: torch.ones_like(value[:1]) for key, value in bound.cache.inputs.items()}

    def slope(values: Tensor, within: Space) -> Tensor:
        return within.difference(values[0, 1:], values[0, :1]).mT / (_REACH * scales)

    moved = bound.gaussian_dynamics.prior(points, inputs, 1, (1, len(steps)), None)
    sensor = scales.new_zeros(1, len(scales))
    if bound.knows_shape and (seen := bound.observation.moments(points, inputs, 0)):
        noise, sensor = seen.root[0, 0], slope(seen.mean, bound.observation_space)
        noise = noise if noise.ndim == 1 else noise.norm(dim=1)
        sensor = (sensor / noise[:, None]).nan_to_num(0, 0, 0)
    start, added = root[0, 0].double(), as_matrix(moved.factor, 2)[0, 0].double()
    return [start @ start.mT, slope(moved.mean, space).double(), added @ added.mT, sensor.double()]
