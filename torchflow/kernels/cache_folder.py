"""Where compiled code is kept: in a folder that no other user can write to."""

import atexit
import hashlib
import os
import shutil
import stat
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path


def _is_own_group(number: int) -> bool:
    """Return whether a group is the user's private one, as many systems give each user."""
    import grp  # not on Windows
    import pwd

    with suppress(KeyError):
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
        private = number == user.pw_gid and group.gr_name == user.pw_name
        return private and {*group.gr_mem} <= {user.pw_name}
    return False


def open_to_others(path: Path) -> Path | None:
    """Return the part of a path, if any, through which another user could change what it holds.

    A folder like /tmp may lie on the way, since there each user can rename only their own entries.
    """
    real = path.resolve()
    for part in (real, *real.parents) if os.name == "posix" else ():
        with suppress(FileNotFoundError):
            mode, owner, group = (status := part.stat()).st_mode, status.st_uid, status.st_gid
            shared = mode & stat.S_IWOTH or (mode & stat.S_IWGRP and not _is_own_group(group))
            if owner not in (0, os.geteuid()) or (
                shared and (part == real or not mode & stat.S_ISVTX)
            ):
                return part
    return None


def _named_by_user() -> str | None:
    """Return ``TORCHINDUCTOR_CACHE_DIR``, unless it is the value that torch itself gives it."""
    named = os.environ.get("TORCHINDUCTOR_CACHE_DIR", "")
    usual = Path(named).parent == Path(tempfile.gettempdir()).absolute()
    return None if usual and Path(named).name.startswith("torchinductor_") else named


def cache_directory() -> Path:
    """Return the folder for built libraries, with its links resolved. It exists, and is safe."""
    base = _named_by_user() or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(base, "torchflow").resolve()
    try:
        for part in folder.parent, folder:
            part.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        return _for_this_process(f"{folder} cannot be made ({error.strerror})")
    exposed = open_to_others(folder)
    return _for_this_process(f"another user can write to {exposed}") if exposed else folder


def stored(path: Path) -> bytes | None:
    """Return built code, unless it is absent or damaged, or others could have written it."""
    with suppress(OSError):
        content = path.read_bytes()
        whole = hashlib.sha256(content).digest() == path.with_suffix(".sha256").read_bytes()
        return content if whole and not open_to_others(path) else None
    return None


def store(path: Path, content: bytes, **beside: bytes) -> None:
    """Keep built code, with its checksum and any files ``beside`` it, named by their suffixes."""
    files = beside | {path.suffix[1:]: content, "sha256": hashlib.sha256(content).digest()}
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        for suffix, data in files.items():
            (whole := Path(scratch, suffix)).write_bytes(data)
            whole.chmod(0o644)
            whole.replace(path.with_suffix(f".{suffix}"))


@cache
def _for_this_process(reason: str) -> Path:
    folder, maker = Path(tempfile.mkdtemp(prefix="torchflow-")).resolve(), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, True) if os.getpid() == maker else None)
    if open_to_others(folder):
        raise PermissionError(f"{reason}, and no other folder is safe. Set XDG_CACHE_HOME")
    warnings.warn(
        f"torchflow keeps no compiled code beyond this process, since {reason}. "
        "Set XDG_CACHE_HOME to a folder that is yours alone.",
        stacklevel=2,
    )
    return folder
