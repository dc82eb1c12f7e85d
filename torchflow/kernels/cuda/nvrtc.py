"""Build CUDA source into a cubin with NVRTC, which needs no GPU, no driver and no toolkit."""

import ctypes
import hashlib
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

from ..cache_folder import cache_directory, store, stored
from ..native.toolchain import BuildError

_OPTIONS = "--std=c++17", "--fmad=false", "--ptxas-options=--verbose", "--disable-warnings"
# The assembler takes a quarter of the time if it allots registers to each function alone. Calls
# then cost more, so that is kept for long sources.
_HASTE, _HASTE_SINCE, _LONG = "--ptxas-options=--Ofast-compile=min", (12, 9), 10**6


class Cubin(NamedTuple):
    """A kernel's machine code, and what the assembler said of it."""

    code: bytes
    log: str

    @property
    def registers(self) -> int:
        """How many a thread uses."""
        return max(map(int, re.findall(r"Used (\d+) registers", self.log)))

    @property
    def spilled(self) -> int:
        """The bytes that its functions store for want of registers."""
        return sum(map(int, re.findall(r"(\d+) bytes spill stores", self.log)))


@cache
def library() -> ctypes.CDLL:
    """Return NVRTC: from the wheel that torch's CUDA builds depend on, or else the system's."""
    major = (torch.version.cuda or "13").partition(".")[0]  # the driver is known to serve this one
    name = f"libnvrtc.so.{major}"
    wheels = [path for home in sys.path for path in Path(home).glob(f"nvidia/*/lib/{name}")]
    try:
        for builtins in wheels[0].parent.glob(f"libnvrtc-builtins.so.{major}*") if wheels else ():
            ctypes.CDLL(str(builtins))  # NVRTC asks for it by name alone
        return ctypes.CDLL(str(wheels[0]) if wheels else name)
    except OSError as error:
        raise BuildError(
            f"{name} cannot be loaded. It comes with torch's CUDA wheels for Linux; "
            "install one of those, or the package nvidia-cuda-nvrtc."
        ) from error


def _version() -> tuple[int, ...]:
    library().nvrtcVersion(*map(ctypes.byref, version := (ctypes.c_int(), ctypes.c_int())))
    return tuple(part.value for part in version)


def _options(source: str, architecture: str) -> list[str]:
    hasty = len(source) > _LONG and _version() >= _HASTE_SINCE
    return [*_OPTIONS, f"--gpu-architecture={architecture}", *[_HASTE] * hasty]


def _fetched(program: ctypes.c_void_p, what: str) -> bytes:
    size = ctypes.c_size_t()
    library()[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
    library()[f"nvrtcGet{what}"](program, content := ctypes.create_string_buffer(size.value))
    return content.raw


def compiled(source: str, architecture: str) -> Cubin:
    """Build a source for an architecture such as "sm_90", with no regard to the cache."""
    nvrtc, program = library(), ctypes.c_void_p()
    options = [option.encode() for option in _options(source, architecture)]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    try:
        listed = (ctypes.c_char_p * len(options))(*options)
        status = nvrtc.nvrtcCompileProgram(program, len(options), listed)
        log = _fetched(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status:
            errors = [line for line in log.splitlines() if re.search("error|fatal", line)]
            raise BuildError(f"NVRTC failed for {architecture}. {' '.join(errors[:1]) or status}")
        return Cubin(_fetched(program, "CUBIN"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def cached(source: str, architecture: str) -> bytes:
    """Return a source's cubin. It is kept in the cache, beside its ``.cu`` and its ``.log``."""
    described = source, _options(source, architecture), _version()
    path = cache_directory() / f"{hashlib.sha256(repr(described).encode()).hexdigest()[:32]}.cubin"
    if (code := stored(path)) is None:
        code, log = compiled(source, architecture)
        with suppress(OSError):  # a cache that is full or read-only costs only time
            store(path, code, cu=source.encode(), log=log.encode())
    return code
