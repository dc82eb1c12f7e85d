"""Checks on a run: faults found on the device, the memory it needs, and its precision."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch
from torch import Tensor

from .collectives import current
from .errors import AccuracyWarning, SequenceError
from .tensors import has_values


class Checks:
    """Conditions that are read back from the device together, rather than at every step."""

    def __init__(self) -> None:
        self.muted = False
        self.excused: Tensor | None = None
        self.pending: list[tuple[Tensor, int | None, str]] = []

    def require(self, holds: Tensor, step: int | None, message: str) -> None:
        """Note a condition for each sequence, and what to say if it does not hold."""
        if self.muted:
            return
        holds = holds if self.excused is None else holds | self.excused
        if current.recorder:
            current.recorder.assume(holds)
        elif has_values(holds):
            self.pending.append((holds, step, message))

    def expect(self, holds: Tensor, message: str) -> None:
        """Note a condition for each sequence, and the warning to give if it does not hold."""
        self.require(holds, None, message)

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Note no conditions inside this context, which is for points that are merely tried."""
        before, self.muted = self.muted, True
        try:
            yield
        finally:
            self.muted = before

    @contextmanager
    def excusing(self, sequences: Tensor | None) -> Iterator[None]:
        """Ask nothing of some ``sequences (B,)`` inside this context. Their results are dropped."""
        before = self.excused
        if sequences is not None:
            self.excused = sequences if before is None else before | sequences
        try:
            yield
        finally:
            self.excused = before

    def settle(self) -> None:
        """Raise an error for the earliest condition that failed."""
        pending, self.pending = self.pending, []
        if not pending or torch.cat([holds for holds, _, _ in pending]).all():
            return
        for message in {
            words for holds, step, words in pending if step is None and not holds.all()
        }:
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        for holds, step, message in pending:
            if step is not None and not holds.all():
                sequence = int((~holds).nonzero()[0])
                place = f"At step {step}, sequence {sequence}"
                raise SequenceError(f"{place}: {message}", sequence, step)


def _container_limit(root: Path = Path("/")) -> int | None:
    """Return the least memory cap of this process's control groups and their parents, v1 or v2."""
    listed, caps = root / "proc/self/cgroup", []
    groups = (
        [line.split(":", 2) for line in listed.read_text().splitlines()] if listed.exists() else []
    )
    for group in {"/", *(path for _, kinds, path in groups if not kinds or "memory" in kinds)}:
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            for file in folder / "memory.max", "memory" / folder / "memory.limit_in_bytes":
                with suppress(OSError, ValueError):  # absent, or "max"
                    caps.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return min(caps, default=None)


def _available_memory(device: torch.device) -> int:
    if device.type == "cuda":
        spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + spare
    available = psutil.virtual_memory().available
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                available = min(available, max(0, cap - taken))
        if (limit := _container_limit()) is not None:
            available = min(available, max(0, limit - used.rss))
    return available


def require_memory(entries: int, like: Tensor, what: str, advice: str) -> None:
    """Refuse, before allocating, work on more entries than the device has room for."""
    needed = entries * like.element_size()
    if needed > 2**27 and has_values(like) and needed > (free := _available_memory(like.device)):
        raise MemoryError(
            f"{what} need at least {needed / 2**30:,.1f} GiB, but the limit is the "
            f"{free / 2**30:,.1f} GiB of memory free on {like.device}. {advice}"
        )


def warn_if_coarse(name: str, values: Tensor, deviations: Tensor) -> None:
    """Warn where the spacing of floats near ``values`` rivals their standard deviations."""
    spacing = torch.finfo(values.dtype).eps * values.detach().abs()
    if has_values(values) and ((spacing > deviations / 2) & (deviations > 0)).any():
        cure = "Use float64 (.double()), or s" if values.dtype != torch.float64 else "S"
        warnings.warn(
            f"{values.dtype} cannot resolve the noise at the size of {name}. "
            f"{cure}ubtract an offset so that values are near zero.",
            AccuracyWarning,
            stacklevel=3,
        )
