"""Rows on which torch might raise an error. Compiled code leaves such calls to torch."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


class Fault(Exception):
    """torch might raise an error on one of the rows, so it must run them."""


class _Current(threading.local):
    flags: dict[torch.device, Tensor] | None = None


_current = _Current()


def flag_on(device: torch.device) -> Tensor:
    """Return a flag for a kernel to set. While faults are ``deferred``, all share one."""
    flags = {} if _current.flags is None else _current.flags
    if device not in flags:
        flags[device] = torch.zeros((), dtype=torch.int32, device=device)
    return flags[device]


def found_in(flag: Tensor) -> bool:
    """Read a flag, which waits for its device. While faults are ``deferred``, return False."""
    return _current.flags is None and bool(flag)


@contextmanager
def deferred(on: bool = True) -> Iterator[None]:
    """Read the flag of what runs inside once, at its end, and only then raise ``Fault``.

    An error inside may come of a fault before it, which is then raised in its place.
    """
    before, flags = _current.flags, dict[torch.device, Tensor]()
    _current.flags = flags if on else None
    try:
        yield
    finally:
        _current.flags = before
        if any(flags.values()):
            raise Fault
