import pytest
import torch
from matplotlib import pyplot

import torchflow
from experiments.common import seeded

from ..support import assert_near, random_linear

SYSTEM = random_linear(0)


@pytest.mark.filterwarnings("ignore:.*the track is lost")
@pytest.mark.parametrize("history", [False, True])
def test_it_shows_each_state_its_band_the_truth_the_ess_and_lost_steps(history):
    x, y = SYSTEM.model().simulate(20, 2, generator=seeded(0))
    y[10:, 1] = 100 * (-1) ** torch.arange(10)[:, None]
    pf = torchflow.ParticleFilter(SYSTEM.model(), None, 3, marginalise="auto", keep_history=history)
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
    result = torchflow.ParticleFilter(SYSTEM.model())(torch.zeros(3, 2))
    with pytest.raises(ValueError, match=r"truth has shape \(4, 2\)"):
        torchflow.plot(result, torch.zeros(4, 2))
    with pytest.raises(ValueError, match="no sequence 1"):
        torchflow.plot(result, sequence=1)
