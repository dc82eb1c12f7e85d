import json
import sys
from pathlib import Path

import pytest

from experiments.embedded.building import call, means_from
from tests.support import STORED
from torchflow.cli import main

MODEL = """
import torch, torchflow

model = torchflow.StateSpaceModel(
    initial_mean=torch.zeros(1).double(), initial_cov=0.0, transition=lambda x: x,
    transition_cov=0.0, observation=lambda x: x, observation_cov=1.0)
"""
DATA = ["model.py:model", "data.csv", "--observations", "y"]
FIT = ["fit", *DATA, "--fit", "initial_mean=-10..10", "--fit", "observation_cov"]
RUN = ["run", *DATA, "--filter", "gaussian", "--no-compile", "--out", "out.csv", "--estimates"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text("y\n" + "1\n5\nNA\n" * 8)


def test_fit_saves_what_run_takes(capsys):
    assert main([*FIT, "--out", "fit.json", "--plot", "fit.png", "--profile"]) == 0
    saved, printed = json.loads(Path("fit.json").read_text()), capsys.readouterr().out
    assert saved["estimates"]["observation_cov"] == pytest.approx(4, 1e-4) and saved["converged"]
    assert saved["standard_errors"]["initial_mean"] == pytest.approx([0.5], 1e-3)
    assert "std err" in printed and "profile interval of initial_mean: 1.958" in printed
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert saved.keys() == json.loads((STORED / "estimates-1.json").read_text()).keys()
    for file in "fit.json", str(STORED / "estimates-1.json"):
        assert main([*RUN, file]) == 0
        assert float(Path("out.csv").read_text().split()[1].split(",")[0]) == pytest.approx(3, 1e-4)


def test_a_finished_fit_is_saved_before_a_profile_is_interrupted(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchflow.Fit._profile_limits", interrupt)
    assert main([*FIT, "--out", "fit.json", "--profile"])
    assert json.loads(Path("fit.json").read_text())["converged"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[1]", "not a file of estimates"),
        ('{"format": 2}', "format 2"),
        ('{"format": 1, "estimates": {"phi": 1}}', "has no phi"),
        ('{"format": 1, "estimates": {"initial_mean": 1}}', "of shape ()"),
        ('{"format": 1, "estimates": {"observation_cov": NaN}}', "not finite"),
    ],
)
def test_bad_estimates(content, message, capsys):
    Path("fit.json").write_text(content)
    assert main([*RUN, "fit.json"]) == 1 and message in capsys.readouterr().err
    assert not Path("out.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", *DATA], "name one of its buffers in --fit"),
        ([*FIT, "--fit", "phi"], "--fit names ['phi']"),
        ([*FIT, "--out", "data.csv"], "names the input file"),
        ([*FIT, "--out", "fit.json", "--plot", "fit.txt"], "must end in"),
    ],
)
def test_bad_arguments(arguments, message, capsys):
    assert main(arguments) == 1 and message in capsys.readouterr().err
    assert not list(Path().glob("*fit.*"))


def test_export_takes_the_estimates(capsys):
    estimates = ["--estimates", str(STORED / "estimates-1.json")]
    assert main(["export", *DATA, "--filter", "gaussian", "--out", "project", *estimates]) == 0
    assert "A step takes: y" in capsys.readouterr().out
    call(Path("project"), "make")
    assert means_from(Path("project"), "7\n").item() == pytest.approx(3, 1e-4)
    assert main(["export", *DATA, "--out", "data.csv"]) != 0
    assert "is a file" in capsys.readouterr().err
