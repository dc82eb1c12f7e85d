from contextlib import suppress
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchflow
from experiments.common import seeded, textbook
from experiments.launches import Operations
from torchflow.kernels.scanning.launch import Launch
from torchflow.numerics import tensors
from torchflow.numerics.errors import SequenceError

from ..support import NAN, assert_near, walk


def test_curves_are_on_disk_before_the_writer_closes(tmp_path):
    model = walk()
    x, y = model.simulate(3, 2, generator=seeded(0))
    with SummaryWriter(tmp_path) as writer:
        result = textbook(model, pareto_k=True, lookahead=True)(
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
        textbook(walk())(
            torch.zeros(2, 3, 1), monitor=torchflow.TensorBoardMonitor(writer, torch.zeros(2, 1))
        )


def written(pf, y, truth, stepwise=False):
    writer = mock.Mock()
    monitor = torchflow.TensorBoardMonitor(writer, truth, histogram_every=7)
    with suppress(SequenceError):
        pf(y, generator=seeded(0), monitor=(lambda state: monitor(state)) if stepwise else monitor)
    calls = writer.add_scalar.call_args_list + writer.add_histogram.call_args_list
    return {(call.args[0], call.args[2]): call.args[1] for call in calls}


@pytest.mark.filterwarnings("ignore::torchflow.AccuracyWarning")
@pytest.mark.parametrize("batch", [None, 2])
@pytest.mark.parametrize("kind", [textbook, torchflow.GaussianFilter])
def test_stretches_log_what_single_steps_do_and_leave_the_loop_whole(kind, batch, backend):
    x, y = walk().simulate(30, batch, generator=seeded(0))
    y[4] = NAN
    expected, pf = written(kind(walk()), y, x, stepwise=True), kind(walk()).compile(backend)
    with mock.patch.object(Launch, "run", autospec=True, side_effect=Launch.run) as launch:
        torch.testing.assert_close(written(pf, y, x), expected)
    assert max(call.args[0].steps for call in launch.call_args_list) == 25


@pytest.mark.parametrize("compiled", [False, True])
def test_the_steps_before_an_error_are_logged(compiled):
    pf, y = (
        textbook(walk(), torchflow.BootstrapProposal()),
        torch.zeros(12).double(),
    )
    y[9] = 1e200
    logged = written(pf.compile() if compiled else pf, y, None)
    assert [step for tag, step in logged if tag == "filter/ess"] == list(range(9))


def test_log_writes_one_point_for_each_step_of_an_optimiser(tmp_path, monkeypatch):
    gain = torch.ones((), dtype=torch.float64, requires_grad=True)
    x, y = walk().simulate(6, 2, generator=seeded(0))
    pf, lengths = textbook(walk(transition=lambda x: gain * x)), [6, 2]
    monkeypatch.setattr(tensors, "_READ_THE_HOST", False)
    with SummaryWriter(tmp_path) as writer:
        monitor = torchflow.TensorBoardMonitor(writer, truth=x)
        for step in 10, 20:  # the second call's alarms wait to be read
            result = pf(y, generator=seeded(1), lengths=lengths)
            result.log_likelihood.sum().backward()
            with Operations() as counted:
                monitor.log(result, step)
    assert counted.reads <= 1
    events, live = (
        EventAccumulator(str(tmp_path)).Reload(),
        torch.arange(6)[:, None] < torch.tensor(lengths),
    )
    points = {
        "ess": result.ess[live].mean(),
        "rmse": (result.mean - x)[live].square().mean().sqrt(),
        "log_likelihood_per_step": result.log_likelihood.sum() / 8,
        "lost": result.lost[live].mean(),
    }
    assert sum(tag.endswith("ess") for tag in events.Tags()["scalars"]) == 1
    for name, expected in points.items():
        assert [event.step for event in events.Scalars(f"filter/{name}")] == [10, 20]
        assert_near(expected, events.Scalars(f"filter/{name}")[1].value, 1e-4)
