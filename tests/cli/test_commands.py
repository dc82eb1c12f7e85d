import csv
import re
import resource
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import pytest

from tests.support import ROOT
from torchflow.cli import main
from torchflow.cli.recording import Recording

MODEL = """
import torch, torchflow

def walk(observation=lambda x: x):
    return torchflow.StateSpaceModel(
        initial_mean=[0.0], initial_cov=1.0, transition=lambda x: x,
        transition_cov=lambda x, u: u[-1], observation=observation, observation_cov=1.0)

def counts():
    law = torch.distributions
    return torchflow.StateSpaceModel(
        initial=law.Gamma(torch.ones(1), 1.0), transition=lambda x, u: law.LogNormal(x.log(), 0.1),
        observation=law.Poisson)

broken = walk(lambda x: (x - 1e9).log())
"""
RUN = [
    "run",
    "model.py:walk",
    "data.csv",
    "--observations",
    "y",
    "--time",
    "=t",
    "--out",
    "out.csv",
    "--no-compile",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text("=t,y,x\n0,1,0.5\n1,,0.5\n11,,\n")


def long_file(rows):
    Path("data.csv").write_text("=t,y\n" + "".join(f"{t},0.5\n" for t in range(rows)))


def test_marginalise_forecast_and_plot(capsys):
    assert (
        main([*RUN, "--marginalise", "--particles", "4000", "--forecast", "2", "--plot", "x.png"])
        == 0
    )
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [(row["'=t"], row["ahead"]) for row in rows[2:]] == [
        ("11", "0"),
        ("16.5", "1"),
        ("22", "2"),
    ]
    assert [float(row["sd_0"]) ** 2 for row in rows] == pytest.approx([0.5, 1.5, 11.5, 17, 22.5])
    assert float(rows[3]["y_95%"]) == pytest.approx(0.5 + 1.645 * 18**0.5, abs=0.4)
    assert rows[0]["y_mean"] == rows[3]["ess"] == ""
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    Path("out.csv").unlink()
    for option, value in ("--plot", "x.txt"), ("--plot", "no/x.png"), ("--marginalise", "4"):
        assert main([*RUN, option, value]) and not Path("out.csv").exists()
    assert capsys.readouterr().err.count("error") == 3


@pytest.mark.parametrize(
    ("times", "printed", "later"),
    [
        (
            ("45292.5", "45293"),
            "own unit; the typical interval is 0.5. If these are a spr",
            "45293.5",
        ),
        (
            ("2024-01-01", "2024-01-02"),
            "seconds; the typical interval is 86400",
            "2024-01-03T00:00:00",
        ),
        (("9:59:58", "9:59:59"), "seconds; the typical interval is 1", "10:00:00"),
    ],
)
def test_the_unit_of_time_is_printed(times, printed, later, capsys):
    Path("data.csv").write_text("=t,y\ns,m/s2\n" + "".join(f"{time},1\n" for time in times))
    assert main([*RUN, "--forecast", "1"]) == 0
    assert re.search(f"(?s)Skipped line 2, as a row of units.*{printed}", capsys.readouterr().out)
    assert Path("out.csv").read_text().splitlines()[3].startswith(f"{later},")


def test_a_lost_track_is_reported_by_its_line(capsys):
    Path("data.csv").write_text("=t,y\n" + "".join(f"{t},{t * t * 50}\n" for t in range(200)))
    assert main([*RUN, "--proposal", "extended"]) == 0
    out, err = capsys.readouterr()
    assert re.search(r"Lost: 19\d of 200", out)
    assert len(re.findall(r"data.csv, line \d\d?, the track is lost.*--marginalise", err)) == 1


def test_run_on_counts(capsys):
    arguments = [*RUN, "--particles", "5000"]
    arguments[1] = "model.py:counts"
    assert main(arguments) == 0
    first = next(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert float(first["mean_0"]) == pytest.approx(1, abs=0.04)  # of Gamma(2, 2)
    assert main([*arguments, "--proposal", "extended"]) and "Laplace" in capsys.readouterr().err
    Path("data.csv").write_text("=t,y\n0,1\n1,-2\n")
    assert main(arguments) and re.search("line 3.*support of Poisson", capsys.readouterr().err)


def test_run_writes_mean_deviation_and_ess(capsys):
    assert main([*RUN, "--particles", "20000", "--truth", "x", "--logdir", "logs"]) == 0
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["'=t", "mean_0", "sd_0", "ess"]
    assert [row[0] for row in rows] == ["0", "1", "11"]
    assert [float(row[2]) ** 2 for row in rows] == pytest.approx([0.5, 1.5, 11.5], rel=0.05)
    assert float(re.search(r"RMSE: (.*)", capsys.readouterr().out)[1]) < 0.03
    assert list(Path("logs").glob("events*"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model.py:walk": "model.py"}, "FILE.py:NAME"),
        ({"model.py:walk": "absent.py:walk"}, "no model file"),
        ({"model.py:walk": "model.py:run"}, "no attribute 'run'"),
        ({"model.py:walk": "math:pi"}, "not a StateSpaceModel"),
        ({"model.py:walk": "model.py:broken"}, "data.csv, line 2: every particle"),
        ({"data.csv": "absent.csv"}, "absent.csv: No such file"),
        ({"y": "y,x"}, "names 2 column"),
        ({"--time": "--truth"}, "Pass --inputs or --time"),
        ({"out.csv": "./data.csv"}, "names the input"),
        ({"out.csv": "absent/out.csv"}, "cannot write absent/out.csv"),
        ({"--no-compile": "--particles=99999999999"}, "Lower"),
        ({"--no-compile": "--particles=0"}, "at least 1"),
        ({"--no-compile": "--device=abacus"}, "abacus"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(capsys, change, cause):
    Path("out.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(SystemExit) as stop:
        sys.exit(main([change.get(word, word) for word in RUN]))
    out, err = capsys.readouterr()
    assert stop.value.code and not out and err.count("\n") == 1 and cause in err
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def command(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-B", "-m", "torchflow", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


@pytest.mark.parametrize("blow", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_run_leaves_the_old_output(blow):
    long_file(20_000)
    Path("out.csv").write_text("earlier")
    with command(*RUN) as process:
        while process.poll() is None and not any(
            p.stat().st_size for p in Path().glob(".*.partial")
        ):
            time.sleep(0.05)
        process.send_signal(blow)
    assert process.returncode and Path("out.csv").read_text() == "earlier"
    assert blow == signal.SIGKILL or not list(Path().glob(".*.partial"))


@pytest.mark.parametrize(
    ("limit", "size", "option", "cause"),
    [
        (resource.RLIMIT_FSIZE, 8000, "--proposal=bootstrap", "cannot write out.csv"),
        (resource.RLIMIT_DATA, 2**31, "--particles=400000000", "limit"),
    ],
    ids=["full disk", "capped memory"],
)
def test_under_a_cap(limit, size, option, cause):
    long_file(300)
    with command(
        *RUN, option, preexec_fn=lambda: resource.setrlimit(limit, (size, size))
    ) as process:
        message = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and cause in message and message.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["data.csv", "model.py"]


def test_reading_takes_flat_memory():
    peaks = []
    for rows in 18_000, 36_000:  # both are longer than what is read at a time
        long_file(rows)
        tracemalloc.start()
        assert sum(1 for _ in Recording(Path("data.csv"), ["y"])) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_robot_recording(labyrinth, capsys):
    columns = "--observations range_1,range_2,range_3,range_4 --inputs wheel_a,wheel_b"
    columns += " --time time --truth true_x,true_y --proposal extended"
    assert (
        main(
            [
                "run",
                f"{ROOT}/experiments/labyrinth.py:model",
                str(labyrinth),
                *columns.split(),
                "--out",
                "out.csv",
            ]
        )
        == 0
    )
    assert len(Path("out.csv").read_text().splitlines()) == 7274
    assert float(re.search(r"RMSE: (.*)", capsys.readouterr().out)[1]) <= 0.09


def test_demo(capsys):
    assert (
        main(["demo", "--steps", "3", "--particles", "20", "--no-compile", "--logdir", "logs"]) == 0
    )
    assert re.search(
        r"flow +20 .*\nbootstrap +200 (?s:.*)tensorboard --logdir logs", capsys.readouterr().out
    )
    assert Path("torchflow-demo.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(Path("logs").rglob("events*"))) == 2


def test_two_runs_in_one_folder_of_logs_stay_apart():
    assert [main([*RUN, "--logdir", "logs"]) for _ in range(3)] == [0] * 3
    folders = sorted(str(path.parent) for path in Path("logs").rglob("events*"))
    assert folders == ["logs", "logs/run-2", "logs/run-3"]


@pytest.mark.parametrize("kind", ["gaussian", "particle"])
def test_a_kalman_filters_forecast_is_exact(kind):
    assert main([*RUN, "--filter", kind, "--forecast", "1"]) == 0
    last = list(csv.DictReader(Path("out.csv").read_text().splitlines()))[-1]
    expected = [0.5 + k * 1.6448536 * 18**0.5 for k in (0, -1, 1)]
    assert [float(last[f"y_{k}"]) for k in ("mean", "5%", "95%")] == pytest.approx(expected)


def test_a_forecast_of_months_gives_the_model_each_months_length():
    Path("data.csv").write_text("=t,y\n2023-12-01,1\n2024-01-01,1\n")
    assert main([*RUN, "--marginalise", "--forecast", "2"]) == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert rows[-1]["'=t"] == "2024-03-01T00:00:00"
    assert float(rows[3]["sd_0"]) ** 2 - float(rows[2]["sd_0"]) ** 2 == pytest.approx(
        29 * 86400, 1e-4
    )


def test_an_input_may_be_blank_only_where_it_is_not_used(capsys):
    Path("model.py").write_text(MODEL + "shifted = walk(lambda x, u: x + u[0])")
    arguments = [RUN[0], "model.py:shifted", *RUN[2:], "--inputs", "x"]
    Path("data.csv").write_text("=t,y,x\n0,1,0.5\n1,,\n2,1,0.5\n")
    assert main(arguments) == 0 and "Its Monte Carlo error: 0." in capsys.readouterr().out
    Path("data.csv").write_text("=t,y,x\n0,1,0.5\n1,1,\n")
    assert main(arguments) and "line 3, column 'x': an input cannot" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "near"),
    [
        (["extended"], 1e-6),
        (["gaussian", "--components", "3"], 1e-6),
        (["ensemble", "--members", "3000"], 0.1),
    ],
)
def test_run_with_another_filter(options, near):
    assert main([*RUN, "--forecast", "1", "--plot", "x.png", "--filter", *options]) == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [float(row["sd_0"]) ** 2 for row in rows] == pytest.approx(
        [0.5, 1.5, 11.5, 17], rel=near
    )


def test_an_option_of_another_filter_is_refused(capsys):
    assert main([*RUN, "--filter", "unscented", "--particles", "200"]) and main(
        [*RUN, "--members", "9"]
    )
    assert re.search("--particles is for --filter particle.*\n.*--members", capsys.readouterr().err)


def test_compare(capsys):
    assert main(["compare", *RUN[1:7], "--truth", "x", "--seconds", "0.1"]) == 0
    assert re.search(r"Error.*\n.*yes.*GaussianFilter\(model\)", capsys.readouterr().out)
    assert main(["compare", "model.py:walk"]) and "--inputs or --time" in capsys.readouterr().err
