"""Check and time the CUDA back end, in under eight minutes. ``--quick`` does so on a CPU.

Each part has a process of its own, so that neither a crash nor a hang stops the others. First the
checks run side by side, while the races build their code. Then each race has the card to itself.
"""

import os
import sys
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

import torchflow
from torchflow.numerics.errors import first_line

from .common import Experiment, options
from .speed.gpu_checks import CHECKS, Setting
from .speed.gpu_races import RACES, Race
from .speed.measuring import new_processes

PARTS: dict[str, Any] = RACES | CHECKS
_CHECKED_BY, _DONE_BY = 270, 450  # seconds from the start
_TIMED = 4  # seconds for each race, besides its warming up
_MOST_AT_ONCE = 8


def _run(work: Any, setting: Setting, answers: Any) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", torchflow.AccuracyWarning)
    warnings.simplefilter("error", torchflow.CompileWarning)  # or eager would meet itself
    try:
        answers.send([True, work(setting)])
    except Exception as error:
        traceback.print_exc()
        answers.send([False, f"{type(error).__name__}: {first_line(error)}"])


def attempt(work: Any, setting: Setting, deadline: float) -> list[Any]:
    """Return whether ``work(setting)`` succeeded in a new process, and its result or failure."""
    if deadline <= time.monotonic():
        return [False, "no time was left"]
    context = new_processes()
    ours, theirs = context.Pipe(duplex=False)
    (process := context.Process(target=_run, args=(work, setting, theirs))).start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(deadline - time.monotonic()) else [False, "out of time"]
    except EOFError:
        process.join()
        return [False, f"the process died with status {process.exitcode}"]
    finally:
        with suppress(psutil.Error):  # a rival or a compiler may be at work
            for each in [*(own := psutil.Process(process.pid)).children(True), own]:
                each.kill()
        process.join()


def _rows(name: str, outcome: list[Any], judged: bool) -> list[list[Any]]:
    passed, found = outcome
    if not passed or name in CHECKS:
        verdict = "FAILED" if not passed else "skipped" if found.startswith("skipped") else "ok"
        return [[name, found.removeprefix("skipped: ")[:150], verdict]]
    rows = []
    for title, ours, theirs, target in map(Race._make, found):
        figure, verdict = f"{1000 * ours:.3g} ms", "no rival"
        if theirs:
            figure += f"; {ours / theirs:.3g} of its time, for a target of {target:.3g}"
            verdict = "met" if ours / theirs <= target else "MISSED"
        rows.append([title, figure, verdict if judged else "not judged"])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.set_defaults(device=None)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="some parts alone")
    parser.add_argument("--recording", type=Path, help="the robot's labyrinth.csv")
    parser.add_argument("--python", default=sys.executable, help="one with JAX, and maybe pypomp")
    arguments, began = parser.parse_args(argv), time.monotonic()
    arguments.device = arguments.device or ("cpu" if arguments.quick else "cuda")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        raise SystemExit("torch finds no GPU. With --quick, the same code runs on the CPU.")
    experiment = Experiment("gpu", arguments)
    device, recording = experiment.device, arguments.recording and arguments.recording.resolve()
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else "no GPU"
    setting = Setting(device, experiment.quick, 0, recording, arguments.python)
    machine = f"{card}, torch {torch.__version__}"
    slack = 10 if device.type == "cpu" else 1  # the limit is for a card's time

    def record(name: str, outcome: list[Any]) -> None:
        experiment.results.pop(f"{machine}/{name}", None)  # the code may have been mended since
        outcomes[name] = experiment.measure(f"{machine}/{name}", lambda: outcome)
        print(f"{time.monotonic() - began:.0f} s, {name}: {outcome[1]}", flush=True)

    names, outcomes = [name for name in PARTS if name in arguments.only], dict[str, Any]()
    with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), _MOST_AT_ONCE)) as pool:
        first = pool.map(lambda k: attempt(PARTS[k], setting, began + slack * _CHECKED_BY), names)
        for name, outcome in zip(names, first, strict=True):
            if name in CHECKS or experiment.quick:
                record(name, outcome)
    races = [name for name in names if name not in outcomes]
    for left, name in zip(range(len(races), 0, -1), races, strict=True):
        share = (began + slack * _DONE_BY - time.monotonic()) / min(left, 2.5)
        record(
            name, attempt(PARTS[name], setting._replace(seconds=_TIMED), time.monotonic() + share)
        )
    judged, shown = device.type == "cuda" and not experiment.quick, [*CHECKS, *RACES]
    rows = [row for k in shown if k in outcomes for row in _rows(k, outcomes[k], judged)]
    experiment.table(f"The CUDA back end on {machine}", ("Part", "Figures", "Verdict"), rows)
    if not all(passed for passed, _ in outcomes.values()):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
