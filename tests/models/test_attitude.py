"""The attitude model, against an error-state filter in NumPy and on real recordings."""

import csv
import math

import pytest
import torch
from scipy.spatial.transform import Rotation

import torchflow
from experiments.manifolds import by_hand
from experiments.manifolds.inertial import ROTATION, Recording
from experiments.manifolds.inertial_noise import Noise, inputs_of
from torchflow.cli import main

from ..support import assert_near, tensor

AT_REST = [[0.0, 0, 9.8, 0, 15, -42]]


@pytest.mark.parametrize("method", ["extended", "posterior"])
def test_it_agrees_with_the_same_filter_in_numpy(method):
    recording = Recording.simulated(0)
    expected = (by_hand.error_state if method == "extended" else by_hand.posterior)(recording)
    result = torchflow.GaussianFilter(recording.model(), method)(
        recording.readings, recording.rates
    )
    assert ROTATION.difference(result.mean[:, :4], tensor(expected)).abs().max() < 1e-3


def test_readings_at_rest_give_the_start():
    truth = Rotation.from_rotvec([2.0, -1, 1.5])
    readings = tensor(truth.inv().apply(tensor(AT_REST).view(2, 3).numpy())).reshape(1, 6)
    model = torchflow.models.attitude(torch.cat([readings, math.nan * readings]))
    assert_near(
        ROTATION.difference(model.initial_mean[:4], tensor(truth.as_quat())), [0] * 3, 1e-12
    )
    assert_near(model.observation(model.initial_mean), readings, 1e-12)


def test_without_them_any_heading_is_found_in_five_seconds():
    truth = Rotation.from_rotvec([[0.3, 0, heading] for heading in (0, 2, -2.5, math.pi)])
    readings = tensor(AT_REST).view(2, 3) @ tensor(truth.as_matrix())
    gf = torchflow.GaussianFilter(torchflow.models.attitude(interval=0.035))
    result = gf(readings.flatten(1).expand(140, -1, -1), torch.zeros(140, 3))
    errors = ROTATION.difference(result.mean[-1, :, :4], tensor(truth.as_quat()))
    assert errors.norm(dim=1).max() < 0.1


def test_uneven_rows_take_their_seconds_from_the_last_input():
    gf = torchflow.GaussianFilter(torchflow.models.attitude(AT_REST), "extended")
    result = gf(
        torch.full((3, 6), math.nan), [[0, 0, 2, 9, 0], [0, 0, 2, 9, 0.1], [0, 0, 1, 9, 0.5]]
    )
    assert_near(result.mean[-1, :4], [0, 0, math.sin(0.35), math.cos(0.35)], 1e-12)
    with pytest.raises(ValueError, match=r"attitude\(interval="):
        gf(torch.zeros(2, 6), torch.zeros(2, 3))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"at_rest": torch.ones(5, 9)}, r"needs \(rows, 6\)"),
        ({"at_rest": torch.ones(5, 6)}, "shows no heading"),
        ({"interval": 0.0}, "interval positive"),
        ({"bias_drift": -1.0}, "must not be negative"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        torchflow.models.attitude(**arguments)


@pytest.mark.parametrize("name, published", [("slow", 2.12), ("fast", 1.66)])
def test_it_matches_the_error_state_filter_on_real_recordings(name, published, broad):
    recording = Recording.read(broad / f"{name}_rotation.csv")
    gf = torchflow.GaussianFilter(recording.model(), "extended", alarms=False).compile()
    result = gf(recording.readings, recording.rates)
    assert recording.score(result.mean) == pytest.approx(published, abs=0.005)
    assert gf.extra_repr().endswith("compiled as a schedule")


def test_the_command_line_measures_the_angle_whatever_the_truths_sign(tmp_path, capsys):
    recording, names = Recording.simulated(1), [f"c{k}" for k in range(14)]
    signs, seconds = (-1) ** torch.arange(12)[:, None], 0.035 * torch.arange(12)[:, None].double()
    table = torch.cat([seconds, recording.rates, recording.readings, signs * recording.truth], 1)
    data, out, picture = (str(tmp_path / name) for name in ("data.csv", "out.csv", "out.png"))
    with open(data, "w", newline="") as file:
        csv.writer(file).writerows([names, *table.tolist()])
    columns = {"--time": names[:1], "--inputs": names[1:4], "--observations": names[4:10]}
    command = ["run", "torchflow.models:attitude", data, "--filter", "extended", "--no-compile"]
    command += [part for option, its in columns.items() for part in (option, ",".join(its))]
    more = ["--out", out, "--plot", picture, "--forecast", "1"]
    assert main([*command, *more, "--truth", ",".join(names[10:])]) == 0
    with open(out, newline="") as file:
        rows = list(csv.DictReader(file))[:12]
    assert "mean_8" in rows[0] and "sd_7" in rows[0] and "sd_8" not in rows[0]
    means = tensor([[float(row[f"mean_{k}"]) for k in range(4)] for row in rows])
    assert f"RMSE: {math.radians(recording.score(means)):.4g}" in capsys.readouterr().out
    assert main([*command, *more, "--truth", ",".join(names[10:13])]) == 1
    assert "have a meaning only together" in capsys.readouterr().err


def test_readings_at_rest_set_the_units_and_others_are_refused():
    rest, rates = torch.tensor([0, 0, 9.81, 0, 27, -36]).double(), torch.full((5, 3), 0.5)
    units = torch.tensor([9.81] * 3 + [45] * 3).double()
    usual, other = (torchflow.models.attitude(rest / k, interval=0.1) for k in (1, units))
    y = usual.simulate(5, inputs=rates)[1]
    found = [
        torchflow.GaussianFilter(m)(v, rates).mean for m, v in ((usual, y), (other, y / units))
    ]
    torch.testing.assert_close(*found, atol=1e-6, rtol=0)
    unknown = torchflow.GaussianFilter(torchflow.models.attitude(interval=0.1))
    for readings, turns, words in (y / units, rates, "accelerometer"), (y, 200 * rates, "rad/s"):
        with pytest.raises(ValueError, match=words):
            unknown(readings, turns)
    falling = y * torch.tensor([0.01] * 3 + [1] * 3)
    assert unknown(falling[:1], rates[:1], state=unknown(y, rates).state).mean.isfinite().all()


def test_noise_that_turns_with_the_attitude_still_compiles_whole():
    recording = Recording.simulated(0)
    gf = Noise(recording.interval).requires_grad_(False).filter_for(recording).compile()
    assert recording.score(gf(recording.readings, inputs_of(recording)).mean) < 3
    assert gf.extra_repr().endswith("compiled as a schedule")
