"""What was pickled with a release opens whole, and runs."""

import dataclasses
import json
import shutil

import pytest
import torch
from torch import nn

import torchflow
from experiments import sensor_network
from experiments.common import seeded

from ..support import RELEASES, STORED, assert_near
from . import examples

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def each_stored(kind):
    """Run a test on every stored file of one kind. A later release has more of them."""
    paths = [path for release in RELEASES for path in sorted(release.glob(f"{kind}-*.pt"))]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


def assert_whole(stored, fresh):
    """Each module has whatever a new one has, with the same settings and tensors."""
    torch.testing.assert_close(stored.state_dict(), fresh.state_dict())
    for old, new in zip(stored.modules(), fresh.modules(), strict=True):
        assert type(old) is type(new)
        for name in vars(new).keys() - vars(nn.Module()).keys():
            found, expected = getattr(old, name), getattr(new, name)
            if name == "_runner":
                assert vars(found).keys() == vars(expected).keys()
                assert found.compiled == expected.compiled
            elif name == "family":  # its example distribution has no equality
                assert found.description == expected.description
            elif name not in ("_warned", "_left_out", "_basis"):
                assert found == expected, name


@each_stored("filter")
def test_filters(path):
    stored, name = torch.load(path, weights_only=False), path.stem.removeprefix("filter-")
    fresh = examples.filters()[name]
    assert_whole(stored, fresh)
    found = []
    for pf in stored, fresh:
        result, learned = examples.run(name, pf), [p for p in pf.parameters() if p.requires_grad]
        gradients = torch.autograd.grad(result.log_likelihood, learned) if learned else ()
        found.append([result.mean, result.log_likelihood, *gradients])
    torch.testing.assert_close(*found)


@each_release
def test_smoother(release):
    stored, fresh = torch.load(release / "smoother.pt", weights_only=False), examples.smoother()
    assert_whole(stored, fresh)
    means = []
    for smoother in stored, fresh:
        state, generator = None, seeded(0)
        for _ in range(3):
            state = smoother.step([0.1, 0.2], state, generator=generator)
        means.append(state.mean)
    torch.testing.assert_close(*means)


@each_stored("result")
def test_results_have_every_field_and_load_as_weights(path):
    classes = [torchflow.FilterResult, torchflow.ImportanceSample, torchflow.Chains]
    stored = torch.load(path, weights_only=True)
    assert type(stored) in [*classes, torchflow.Forecast]
    assert all(hasattr(stored, field.name) for field in dataclasses.fields(stored))


@pytest.mark.parametrize("path", sorted(STORED.glob("*/fit.pt")), ids=lambda path: path.parent.name)
def test_a_fit(path):
    stored, fresh = torch.load(path, weights_only=False), examples.fitted()
    assert vars(stored).keys() == vars(fresh).keys() and str(stored) == str(fresh)
    for name in fresh.estimates:
        torch.testing.assert_close(stored.interval(name), fresh.interval(name))


@each_release
def test_a_result_can_be_read_and_continued(release):
    result = torch.load(release / "result-filter.pt", weights_only=False)
    assert_near(result.log_weights.exp()[:, None] @ result.particles, result.mean, 1e-5)
    assert result.paths().shape == (3, 8, 2) and result.folds.shape == (3,)
    assert examples.filters()["switching"]([[0.0, 0.0]], state=result.state).state.step == 3


@each_release
def test_an_experiment_resumes_from_its_results(release, tmp_path, monkeypatch):
    (folder := tmp_path / "sensor-network-quick").mkdir()
    shutil.copy(release / "results.json", folder)
    monkeypatch.setattr(sensor_network, "run", None)
    sensor_network.main(["--quick", "--out", str(tmp_path)])
    before, after = (json.loads((f / "results.json").read_text()) for f in (release, folder))
    assert after["results"] == before["results"] and (folder / "tables.md").exists()
