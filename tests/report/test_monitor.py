import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchflow
from experiments.common import seeded

from ..support import assert_near, walk


def test_curves_are_on_disk_before_the_writer_closes(tmp_path):
    model = walk()
    x, y = model.simulate(3, 2, generator=seeded(0))
    with SummaryWriter(tmp_path) as writer:
        result = torchflow.ParticleFilter(model, pareto_k=True, lookahead=True)(
            y, generator=seeded(1), monitor=torchflow.TensorBoardMonitor(writer, truth=x)
        )
        events = EventAccumulator(str(tmp_path)).Reload()
    curves = {
        "ess": result.ess.mean(1),
        "steps": result.steps.mean(1),
        "rmse": (result.mean - x).square().mean((1, 2)).sqrt(),
    }
    for tag, expected in curves.items():
        assert_near(
            torch.tensor([event.value for event in events.Scalars(f"filter/{tag}")]), expected, 1e-4
        )
    assert {"filter/log_likelihood", "filter/pareto_k"} <= set(events.Tags()["scalars"])
    assert events.Tags()["histograms"] == ["filter/log_weights"]


def test_truth_of_the_wrong_shape_is_refused(tmp_path):
    with (
        SummaryWriter(tmp_path) as writer,
        pytest.raises(ValueError, match=r"truth has shape \(2, 1\)"),
    ):
        torchflow.ParticleFilter(walk())(
            torch.zeros(2, 3, 1), monitor=torchflow.TensorBoardMonitor(writer, torch.zeros(2, 1))
        )
