"""``experiments.gpu`` runs on a CPU, and goes on past whatever befalls one of its parts."""

import json
import os
import time
from functools import cache

import pytest
import torch

from experiments import gpu, launches
from experiments.speed.gpu_checks import Setting

from ..support import ON_THE_SECOND_DEVICE


def test_the_quick_run(tmp_path, capsys):
    parts = [name for name in gpu.PARTS if name not in (*ON_THE_SECOND_DEVICE, "build")]
    gpu.main(["--quick", "--out", str(tmp_path), "--only", *parts])
    table = capsys.readouterr().out.partition("### The CUDA back end on no GPU")[2]
    assert table.count("| ok |") == len(parts) - len(gpu.RACES) - 2
    assert table.count("| skipped |") == 2
    assert table.count("| not judged |") == len(gpu.RACES)
    saved = json.loads((tmp_path / "gpu-quick" / "results.json").read_text())["results"]
    assert set(saved) == {f"no GPU, torch {torch.__version__}/{name}" for name in parts}


def test_launches_and_builds_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(launches, "builds", cache(launches.builds))  # both ask for the same
    launches.main(["--quick", "--out", str(tmp_path)])
    assert "nan" not in (tmp_path / "launches-quick" / "tables.md").read_text().split()
    assert "registers" in gpu.CHECKS["build"](Setting(torch.device("cpu"), True))


def test_the_robots_recording(labyrinth):
    assert "RMSE" in gpu.CHECKS["robot"](Setting(torch.device("cpu"), True, recording=labyrinth))


def fail(_):
    raise RuntimeError("an illegal memory access")


def crash(_):
    os._exit(3)


def hang(_):
    time.sleep(600)


def test_it_goes_on_past_an_error_and_a_crash(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(gpu.PARTS, "rugged", crash)
    monkeypatch.setitem(gpu.PARTS, "build", fail)
    with pytest.raises(SystemExit, match="1"):
        gpu.main(["--quick", "--out", str(tmp_path), "--only", "rugged", "build", "shared_flow"])
    rows = capsys.readouterr().out.strip().splitlines()[-3:]
    assert rows[0] == "| build | RuntimeError: an illegal memory access | FAILED |"
    assert rows[1].endswith("| ok |") and "died with status 3 | FAILED" in rows[2]


def test_a_part_that_hangs_is_stopped():
    assert gpu.attempt(hang, None, time.monotonic() + 0.5)[0] is False


def test_a_race_is_judged_by_its_ratio():
    races = [["a", 1.0, 10.0, 0.2], ["b", 3.0, 10.0, 0.2], ["c", 1.0, None, 0.2]]
    assert [row[2] for row in gpu._rows("kalman", [True, races], True)] == [
        "met",
        "MISSED",
        "no rival",
    ]
