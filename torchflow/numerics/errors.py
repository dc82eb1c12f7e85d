"""The warnings that users may want to filter, and checks of plain arguments."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral

import torch


class CompileWarning(UserWarning):
    """Compilation failed, so the filter, or a part of it, runs eagerly."""


class AccuracyWarning(UserWarning):
    """The result may be biased, or lost to rounding."""


class SequenceError(ValueError):
    """One sequence of a batch cannot be filtered, from some step on."""

    def __init__(self, message: str, sequence: int = 0, step: int = 0) -> None:
        super().__init__(message)
        self.sequence, self.step = sequence, step


def first_line(error: BaseException) -> str:
    """Return the first line of an error's message, or its type if it has none."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def warn_of_failure(error: BaseException) -> None:
    """Say why something could not be compiled. Python shows each cause once."""
    message = f"Compilation failed, so torchflow runs that part more slowly: {first_line(error)}"
    warnings.warn(message, CompileWarning, stacklevel=1)


def pass_on_memory_error(error: BaseException) -> None:
    """Raise an error again if it says that memory ran out, which is no fault of a model's."""
    on_cpu = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    if on_cpu or isinstance(error, MemoryError | torch.OutOfMemoryError):
        raise error


@contextmanager
def suppress_but_memory(kind: type[Exception]) -> Iterator[None]:
    """Ignore errors of a kind, unless memory ran out."""
    try:
        yield
    except kind as error:
        pass_on_memory_error(error)


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
