"""The robot of "The Labyrinth Dataset" (Tim Pfeifer, TU Chemnitz, CC BY-SA 4.0).

    torchflow run experiments/labyrinth.py:model labyrinth.csv --time time \\
        --observations range_1,range_2,range_3,range_4 --inputs wheel_a,wheel_b \\
        --truth true_x,true_y --out track.csv

``docs/experiments.md`` says where the recording comes from.
"""

import math
from typing import Any

import torchflow

ANCHORS = [(-0.02, -0.01), (-0.02, 2.365), (2.385, 2.36), (2.385, -0.005)]
MOTION_VARIANCES = [0.01**2, 0.01**2, 0.03**2]


def model(
    bias: Any = 0.123, transition_cov: Any = MOTION_VARIANCES, observation_cov: Any = 0.115**2
) -> torchflow.StateSpaceModel:
    """Return the model, with state (x, y, heading) in metres and radians."""
    return torchflow.models.ranging(
        anchors=ANCHORS,
        wheel_base=0.157,
        initial_mean=[1.652, 2.219, math.pi],
        initial_cov=[0.05**2, 0.05**2, 0.1**2],
        transition_cov=transition_cov,
        observation_cov=observation_cov,
        bias=bias,
    )
