"""Every experiment runs in its quick mode, and resumes."""

import importlib

import pytest
import torch

import torchflow
from experiments import acoustic, measles, recordings, sensor_network
from experiments.common import seeded
from experiments.fit_volatility import exact
from experiments.learning.training import read_columns
from experiments.paper_tables import scenario
from experiments.peers import protocol
from experiments.speed import entrants
from tests.support import assert_mean

NAMES = (
    "paper_tables paper_figures evidence acoustic sensor_network extensions "
    "benchmark scaling compare_gradients soak networks "
    "recordings compare_pixels lost_tracks trust measles lorenz gaussians choosing "
    "grid_counts recovery dhaka marginalising twisting overheads flows "
    "hand_loops compare_chorales compare_supervised attitude learn_attitude headings "
    "first_calls mapping layers exports"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_quick_mode(name, tmp_path):
    extra = ["--settings", "rugged"] if name == "paper_tables" else []
    importlib.import_module(f"experiments.{name}").main(
        ["--quick", "--threads", "1", "--out", str(tmp_path), *extra]
    )
    (folder,) = tmp_path.iterdir()
    assert list(folder.glob("tensorboard/events*"))
    if name == "paper_figures":
        assert len(list(folder.glob("*.png"))) == 8
    else:
        assert "nan" not in (folder / "tables.md").read_text().split()


def test_measles_in_consett_has_the_published_likelihood(consett):
    y = read_columns(consett, "cases")[:, None].expand(-1, 8, -1)
    pf = torchflow.ParticleFilter(
        measles.Measles(measles.BETA, measles.RHO, measles.ETA).requires_grad_(False),
        num_particles=2000,
    )
    assert_mean((pf(y, generator=seeded(0)).log_likelihood + 104.3).exp(), 1, slack=0.1)


def test_finished_measurements_are_not_repeated(tmp_path, monkeypatch, capsys):
    arguments = ["--quick", "--out", str(tmp_path)]
    sensor_network.main(arguments)
    first = capsys.readouterr().out
    monkeypatch.setattr(sensor_network, "run", None)
    sensor_network.main(arguments)
    assert capsys.readouterr().out == first


@pytest.mark.parametrize("setting", ["rugged", "arm", "map"])
def test_peers_get_the_same_model(setting):
    model, x, y = scenario(setting, 0, 3, 1)
    theirs = protocol.observe(protocol.np, entrants.describe(model, y), x[:, 0].numpy())
    torch.testing.assert_close(torch.from_numpy(theirs), torch.vmap(model.observation)(x[:, 0]))


@pytest.mark.parametrize(("name", "published"), [("thalamus", -3103.924), ("gbpusd", -918.6523)])
def test_the_grid_and_the_peers_have_each_recordings_model(name, published, request):
    build, column, theirs = recordings.RECORDINGS[name]
    model, y = build(), read_columns(request.getfixturevalue(name), column)
    assert exact(model, y).log_likelihood == pytest.approx(published, abs=2e-3)
    x = torch.linspace(-3, 1, 5, dtype=torch.float64)[:, None]
    ours = model.observation(x + theirs.get("level", 0)).log_prob(y[0])[:, 0].detach()
    found = protocol.log_likelihood(protocol.np, theirs, x.numpy(), y[0].numpy())
    assert (ours - torch.from_numpy(found)).std() < 1e-6


def test_omat_ignores_the_order_of_targets():
    _, x, _ = acoustic.scenario(0, 2)
    assert acoustic.omat(x.roll(4, 1) + torch.tensor([0.3, 0.4, 9, 9] * 4), x) == pytest.approx(0.5)
