"""Small models on manifolds, and a space of a user's own."""

import torch

import torchflow
from torchflow import spaces

from ..support import tensor

ROTATION, POSE2, POSE3, SPHERE = (
    spaces.Rotation(),
    spaces.Pose2(),
    spaces.Pose3(),
    spaces.Sphere(3),
)
NEAR_HALF_TURN = ROTATION.canonical(tensor([0.6, -0.3, 0.74, 0.02]))


class UnitComplex:
    """Turns in the plane as (cos, sin). It is written for one point, and has no base class."""

    def retract(self, point, tangent):
        c, s = tangent[0].cos(), tangent[0].sin()
        return torch.stack([point[0] * c - point[1] * s, point[1] * c + point[0] * s])

    def difference(self, a, b):
        return torch.atan2(a[1] * b[0] - a[0] * b[1], a[0] * b[0] + a[1] * b[1])[None]


def points_of(space, count, generator, spread=1.0):
    if isinstance(space, spaces.Product):
        return torch.cat([points_of(part, count, generator, spread) for part in space.parts], 1)
    start = {spaces.Pose2: [1, 2, 3.0], spaces.Circle: [3.0]}.get(type(space))
    start = tensor(start or [0.0] * (space.size - 1) + [1.0])
    steps = torch.randn(count, space.dimension, dtype=torch.float64, generator=generator)
    return space.retract(start, spread * steps)


def two_directions(q):
    return ROTATION.act(ROTATION.invert(q), torch.eye(3, dtype=q.dtype, device=q.device)[1:])


def turning(**changes):
    """A body that turns through a half turn, and sees two directions."""
    parts = {
        "initial_mean": NEAR_HALF_TURN,
        "initial_cov": 0.2**2,
        "transition": lambda q: ROTATION.retract(q, 0.1 * q[:3] * q[3].sign()),
        "transition_cov": 0.1**2,
        "observation": two_directions,
        "observation_cov": 0.03**2,
        "state_space": ROTATION,
    }
    return torchflow.StateSpaceModel(**parts | changes)


def flying(**changes):
    """A body that is pushed along its own axis. Its velocity is linear, given its attitude."""

    def move(x):
        push = ROTATION.act(x[:4], torch.eye(3, dtype=x.dtype, device=x.device)[0])
        return torch.cat([x[:4], 0.9 * x[4:] + 0.3 * push[:2]])

    parts = {
        "initial_mean": torch.cat([NEAR_HALF_TURN, tensor([0, 0])]),
        "initial_cov": [0.04] * 3 + [1.0] * 2,
        "transition": move,
        "transition_cov": 0.1**2,
        "observation": lambda x: torch.cat([two_directions(x[:4]).flatten(), x[4:5] + x[5:]]),
        "observation_cov": 0.05**2,
        "state_space": spaces.Product(ROTATION, spaces.Euclidean(2)),
    }
    return torchflow.StateSpaceModel(**parts | changes)


def sighted(space, start, step, **changes):
    """A walk on a space, which is observed as a point of that space."""
    step = tensor(step)
    parts = {
        "initial_mean": tensor(start),
        "initial_cov": 0.2**2,
        "transition": lambda x: space.retract(x, step.to(x)),
        "transition_cov": 0.1**2,
        "observation": lambda x: x,
        "observation_cov": 0.03**2,
        "state_space": space,
        "observation_space": space,
    }
    return torchflow.StateSpaceModel(**parts | changes)


def on_a_sphere(**changes):
    """A direction that is carried through the lower pole, where the tangent's axes jump."""
    turn = ROTATION.retract(tensor([0, 0, 0, 1]), tensor([0, 0.2, 0]))
    moving = {"transition": lambda x: ROTATION.act(turn.to(x), x)}
    return sighted(SPHERE, [0.6, 0, -0.8], [0, 0], **moving | changes)


def bearings(**changes):
    """A flat state, whose direction from the origin is seen as a point of the sphere."""
    parts = {"observation": lambda x: x / x.norm(), "observation_space": SPHERE}
    return sighted(spaces.Euclidean(3), [0.6, 0.1, -0.8], [-0.2, 0, 0], **parts | changes)


SYSTEMS = {
    "rotation": turning,
    "product": flying,
    "pose2": lambda: sighted(POSE2, [1, 2, 3], [0.5, 0, 0.2]),
    "pose3": lambda: sighted(POSE3, [1, 2, 3, *NEAR_HALF_TURN], [0.5, 0, 0, 0.1, 0, 0.1]),
    "sphere": on_a_sphere,
    "own": lambda: sighted(UnitComplex(), [-1, 0], [0.2]),
}
