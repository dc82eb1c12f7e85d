"""Marks where a user's own code runs, so that whatever records a step can treat it as theirs."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

Around = Callable[[], AbstractContextManager[Any]]


class _Scope(threading.local):
    around: Around | None = None


_scope = _Scope()


@contextmanager
def surrounded(around: Around) -> Iterator[None]:
    """In this thread, enter ``around()`` for each call of a user's code."""
    before, _scope.around = _scope.around, around
    try:
        yield
    finally:
        _scope.around = before


def users_code() -> AbstractContextManager[Any]:
    """Return the context in which to call a user's code."""
    return (_scope.around or nullcontext)()


def is_surrounded() -> bool:
    """Return whether calls of a user's code are being watched or recorded."""
    return _scope.around is not None
