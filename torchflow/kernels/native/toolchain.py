"""Build C++ into shared libraries, cached on disk."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

from ..cache_folder import cache_directory, store, stored

# Contracting a * b + c would change the values of a user's formula.
_FLAGS = "-std=c++17 -shared -fPIC -w -fwrapv -fno-strict-aliasing -ffp-contract=off".split()
# A kernel needs no C++ library, and linking against one is a third of a small kernel's build.
PLAIN_C = "-pipe -nodefaultlibs -lm -lc -lgcc".split() * (sys.platform == "linux")
_TARGETS = {"AVX2": "-mavx2 -mfma", "AVX512": "-mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw"}
_SLEEF = (
    dict.fromkeys("exp exp2 expm1 log log1p log2 log10 sin cos tan asin acos atan".split(), "u10")
    | dict.fromkeys(("tanh", "erf", "atan2", "pow"), "u10")
    | {"erfc": "u15", "hypot": "u05"}
)


class BuildError(RuntimeError):
    """A back end lacks what it needs, such as a C++ compiler."""


def _capability() -> str:
    """Return the vector instructions that torch uses, which ``ATEN_CPU_CAPABILITY`` overrides."""
    return torch.backends.cpu.get_cpu_capability()


def vector_bytes() -> int:
    """Return the width of a kernel's vectors."""
    return 64 if _capability() == "AVX512" else 32


@cache
def vector_maths() -> dict[str, dict[torch.dtype, int]]:
    """Return the addresses of the vectorised functions in torch's own copy of SLEEF."""
    path, width = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so", vector_bytes()
    kinds = {torch.float32: f"f{width // 4}", torch.float64: f"d{width // 8}"}
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL(str(path))
        return {
            name: {t: address_of(library[f"Sleef_{name}{k}_{error}"]) for t, k in kinds.items()}
            for name, error in (_SLEEF if _capability() in _TARGETS else {}).items()
        }
    return {}


def address_of(function: Any) -> int:
    """Return where a library's function is."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _run(compiler: str, *arguments: str) -> str:
    try:
        command = [*shlex.split(compiler), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError as error:
        raise BuildError(
            f"no working C++ compiler at {compiler!r}; install one or set CXX"
        ) from error
    if done.returncode:
        lines = done.stderr.splitlines()  # a linker names the cause before the line with "error"
        errors = [line for line in lines if re.search("error|cannot find|not found", line)] or lines
        raise BuildError(f"the C++ compiler {compiler!r} failed. {' '.join(errors[:1])}")
    return done.stdout


def _processor() -> str:
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        lasting = "model name", "flags", "Features", "CPU part"
        return "\n".join(line for line in first if line.startswith(lasting))
    return platform.processor()


@cache
def machine(compiler: str) -> tuple[str, ...]:
    """Return whatever a library may depend on, since machines can share a cache."""
    system = sys.platform, platform.machine(), *platform.libc_ver(), platform.mac_ver()[0]
    return compiler, _run(compiler, "--version"), _processor(), *system


def _compiler() -> str:
    return os.environ.get("CXX", "c++")


def require_compiler() -> None:
    """Raise ``BuildError`` if there is no C++ compiler."""
    machine(_compiler())


def threads_flag() -> str:
    """Return the compiler's flag for threads: OpenMP only if it is GCC's, which torch has too."""
    with suppress(BuildError):
        version = machine(_compiler())[1]
        if sys.platform == "linux" and "Free Software Foundation" in version:
            return "-fopenmp"
    return "-pthread"


def _build(source: str, compiler: str, flags: list[str], library: Path) -> ctypes.CDLL:
    content = stored(library)
    if content and not os.access(library.parent, os.W_OK):
        return ctypes.CDLL(str(library))
    if content is None:
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            code, built = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
            code.write_text(source)
            _run(compiler, str(code), "-o", str(built), *flags)
            content = built.read_bytes()
        store(library, content)
    # A copy that nobody can cut short while it runs. NFS could not delete a folder around it.
    with tempfile.NamedTemporaryFile(suffix="-kernel.so.tmp", dir=library.parent) as copy:
        copy.write(content)
        copy.flush()
        return ctypes.CDLL(copy.name)


def unload_after(owner: object, library: ctypes.CDLL) -> None:
    """Unload a library when its owner goes. A process can map only some thousands."""
    close = ctypes.CDLL(None).dlclose
    weakref.finalize(owner, close, ctypes.c_void_p(library._handle)).atexit = False


def in_background(work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start ``work(*arguments)`` on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work, *arguments)
    pool.shutdown(wait=False)
    return future


def build(source: str, *flags: str) -> Future[ctypes.CDLL]:
    """Start to compile ``source`` with ``$CXX`` and load it. Several builds may run at once."""
    compiler = _compiler()
    every = [*_FLAGS, *flags, f"-DBYTES={vector_bytes()}", *_TARGETS.get(_capability(), "").split()]
    key = hashlib.sha256(repr((source, every, machine(compiler))).encode()).hexdigest()
    return in_background(_build, source, compiler, every, cache_directory() / f"{key[:32]}.so")
