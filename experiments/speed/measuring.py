"""Time and memory, measured so that a busy machine does not decide the ratios."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch

from ..common import timed


def in_turns(works: Sequence[Callable[[], Any]], seconds: float) -> list[float]:
    """Run each once to warm up, then in turn for about this long. Return each one's least time."""
    rounds = [[timed(work)[1] for work in works] for _ in range(2 + bool(seconds))][1:]
    while sum(map(sum, rounds)) < seconds:
        rounds.append([timed(work)[1] for work in works])
    return [min(times) for times in zip(*rounds, strict=True)]


def new_processes() -> Any:
    """Return a ``multiprocessing`` context whose processes have run no filter yet.

    Forking them from a server saves importing torch each time, but CUDA may not survive a fork.
    """
    context = multiprocessing.get_context("spawn" if torch.version.cuda else "forkserver")
    context.set_forkserver_preload(["torchflow", "experiments.common"])
    return context


def apart(work: Callable[..., float], *arguments: Any) -> float:
    """Return ``work(*arguments)`` from a new process."""
    with ProcessPoolExecutor(1, new_processes()) as pool:
        return pool.submit(work, *arguments).result()


def peak_mib(work: Callable[[], Any], device: str) -> float:
    """Return the MiB that ``work()`` adds to this process's peak."""
    if device != "cpu":
        work()
        return torch.cuda.max_memory_allocated(device) / 2**20
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = psutil.Process().memory_info().rss
    work()
    status = Path("/proc/self/status").read_text()
    return max(0.0, int(status.split("VmHWM:")[1].split()[0]) / 2**10 - before / 2**20)
