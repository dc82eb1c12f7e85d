"""Rows on which torch might raise an error. Compiled code leaves such calls to torch."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


class Fault(Exception):
    """torch might raise an error on one of the rows, so it must run them."""


class _Current(threading.local):
    flags: list[Tensor] | None = None


_current = _Current()


def found_in(flag: Tensor) -> bool:
    """Read a device's flag. While faults are ``deferred``, keep it and return False."""
    if _current.flags is None:
        return bool(flag)
    _current.flags.append(flag)
    return False


@contextmanager
def deferred(on: bool = True) -> Iterator[None]:
    """Read the flags of what runs inside once, at its end, and only then raise ``Fault``.

    An error inside may come of a fault before it, which is then raised in its place.
    """
    before, flags = _current.flags, list[Tensor]()
    _current.flags = flags if on else None
    try:
        yield
    finally:
        _current.flags = before
        if flags and torch.stack(flags).any():
            raise Fault
