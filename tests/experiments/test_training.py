import json
import os
import subprocess
import sys
import time
from itertools import islice

import pytest
import torch

from experiments import (
    calibrate_robot,
    fit_nile,
    learn_chorales,
    learn_forecasts,
    learn_terrain,
    learn_world,
)
from tests.support import ROOT

TERRAIN = ["-m", "experiments.learn_terrain", "--flights", "4", "--no-compile"]


def test_nile_fit_reaches_the_greatest_likelihood(nile, tmp_path):
    assert fit_nile.main([str(nile), "--out", str(tmp_path)]) > -641.5856 - 0.1


def test_calibration_improves_a_short_stretch(labyrinth, tmp_path):
    short = tmp_path / "short.csv"
    short.write_text("\n".join(labyrinth.read_text().splitlines()[:400]))
    before, after = calibrate_robot.main([str(short), "--out", str(tmp_path), "--epochs", "4"])
    assert after < 0.9 * before


@pytest.mark.parametrize("model", ["dmm", "vrnn"])
def test_chorales_are_learned_and_a_finished_run_is_only_scored(model, tmp_path):
    piece = [[60, 64, 67], [62, 65, 71]] * 13
    data = tmp_path / "chorales.json"
    data.write_text(json.dumps({"train": [piece] * 2, "valid": [piece, piece[:9]]}))
    common = [str(data), "--model", model, "--states", "2", "--width", "8", "--bounds", "4"]

    def score(epochs):
        options = ["--epochs", str(epochs), "--rate", "0.15", "--out", str(tmp_path / str(epochs))]
        return learn_chorales.main([*common, *options, "--pretrain", str(min(epochs, 1))])[4]

    trained = score(12)
    assert trained > score(0) + 4
    assert score(12) == trained


def test_a_killed_run_resumes_to_the_same_parameters(tmp_path):
    def start(name):
        return subprocess.Popen(
            [sys.executable, *TERRAIN, "--epochs", "2", "--out", tmp_path / name], cwd=ROOT
        )

    def stored(name):
        return torch.load(tmp_path / name / "checkpoint.pt")

    with start("killed") as process:
        while process.poll() is None and not (tmp_path / "killed" / "checkpoint.pt").exists():
            time.sleep(0.02)
        process.kill()
    assert stored("killed")["epoch"] == 1
    for name in "killed", "whole":
        learn_terrain.main([*TERRAIN[2:], "--epochs", "2", "--out", str(tmp_path / name)])
    torch.testing.assert_close(
        stored("killed")["filter"], stored("whole")["filter"], rtol=0, atol=0
    )


def test_under_torchrun(tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    printed = subprocess.check_output(
        [*launch, *TERRAIN, "--epochs", "1", "--out", tmp_path],
        cwd=ROOT,
        env=environment,
        text=True,
        timeout=300,
    )
    assert printed.count("learned terrain") == 1
    assert torch.load(tmp_path / "checkpoint.pt")["epoch"] == 1


def test_the_forecaster_learns_invented_series(tmp_path, capsys):
    learn_forecasts.main(["--out", str(tmp_path), "--epochs", "1", "--weekly", "1", "--test"])
    assert float(capsys.readouterr().out.split()[-1]) < 0.1  # a constant forecast has 0.15
    assert [*tmp_path.glob("events*")]


def test_the_world_model_is_stepped_with_resets_beside_a_gru(tmp_path, capsys):
    moments = [*islice(learn_world.experience(4, 0, "cpu"), 60)]
    starts = torch.cat([now.hidden[now.reset] for now in moments])
    assert len(starts) > 8 and starts.abs().max() <= 0.1  # as only a fresh episode's are
    sizes = "--seconds 0.01 --rates 0.01 --batch 2 --judged 5".split()
    learn_world.main(["--out", str(tmp_path), *sizes])
    assert capsys.readouterr().out.count("nats a step") == len([*tmp_path.glob("*/events*")]) == 2
