from unittest.mock import Mock

import pytest
import torch
from matplotlib import pyplot

import torchflow
from experiments.common import seeded, textbook

from ..spaces.systems import flying
from ..support import assert_near, random_linear

SYSTEM = random_linear(0)


@pytest.mark.filterwarnings("ignore:.*the track is lost")
@pytest.mark.parametrize("history", [False, True])
def test_it_shows_each_state_its_band_the_truth_the_ess_and_lost_steps(history):
    x, y = SYSTEM.model().simulate(20, 2, generator=seeded(0))
    y[10:, 1] = 100 * (-1) ** torch.arange(10)[:, None]
    pf = textbook(SYSTEM.model(), None, 3, marginalise="auto", keep_history=history)
    result = pf(y)
    first, second, ess = torchflow.plot(result, x[..., :1], sequence=1).axes
    assert_near(result.mean[:, 1, 0], first.lines[0].get_ydata(), 1e-9)
    assert_near(x[:, 1, 0], first.lines[1].get_ydata(), 1e-9)
    assert len(second.lines) == 1 and ess.lines[0].get_ydata() == pytest.approx(3)
    band, lost = (part.get_paths()[0].vertices for part in first.collections)
    top = result.mean[:, 1, 0] + 1.64485 * result.covariance[:, 1, 0, 0].sqrt()
    assert_near(top.max(), band[:, 1].max(), 1e-4)
    assert lost[:, 0].min() == result.lost[:, 1].argmax() - 0.5 and lost[:, 0].max() == 19.5
    assert not torchflow.plot(result).axes[-1].collections
    pyplot.close("all")


def test_bad_arguments_are_named():
    result = textbook(SYSTEM.model())(torch.zeros(3, 2))
    with pytest.raises(ValueError, match=r"truth has shape \(4, 2\)"):
        torchflow.plot(result, torch.zeros(4, 2))
    with pytest.raises(ValueError, match="no sequence 1"):
        torchflow.plot(result, sequence=1)


@pytest.mark.parametrize("history", [False, True])
def test_on_a_manifold_the_truth_is_drawn_beside_the_mean_and_its_distance_too(history):
    x, y = flying().simulate(4, generator=seeded(0))
    result = torchflow.GaussianFilter(flying(), "extended", keep_history=history)(y)
    truth = x[:, :4] * torch.tensor([[1], [-1], [torch.nan], [-1]])
    first, *_, error, _ = torchflow.plot(result, truth).axes
    known = [0, 1, 3]
    assert_near(result.mean[known, 0], first.lines[1].get_ydata()[known], 0.1)
    angles = 2 * (x * result.mean)[known, :4].sum(1).abs().acos()
    assert_near(angles, error.lines[0].get_ydata()[known], 1e-9)
    assert first.lines[1].get_ydata()[2] != first.lines[1].get_ydata()[2]
    pyplot.close("all")


def test_the_monitor_measures_along_the_manifold():
    x, y = flying().simulate(2, generator=seeded(0))
    monitor = torchflow.TensorBoardMonitor(writer := Mock(), -x[:, :4])
    result = torchflow.GaussianFilter(flying(), "extended")(y, monitor=monitor)
    logged = [c.args[1] for c in writer.add_scalar.call_args_list if c.args[0] == "filter/rmse"]
    assert_near(2 * (x * result.mean)[:, :4].sum(1).abs().acos(), logged, 1e-9)
