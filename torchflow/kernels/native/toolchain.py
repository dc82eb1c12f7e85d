"""Build generated C++ into a shared library, cached on disk."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import torch


def cache_directory() -> Path:
    """Return where libraries are kept: beside inductor's if the user has placed those."""
    base = os.environ.get("TORCHINDUCTOR_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "torchflow"


@cache
def _flags() -> tuple[str, ...]:
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-ffp-contract=fast", "-w"]
    if sys.platform == "linux":
        flags += ["-fopenmp", "-fexpensive-optimizations"]
    if torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512"):
        flags += ["-mavx2", "-mfma"]
        torch_cpu = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
        if torch_cpu.exists() and hasattr(ctypes.CDLL(str(torch_cpu)), "Sleef_expd4_u10"):
            flags += ["-DSLEEF", f"-L{torch_cpu.parent}", "-ltorch_cpu"]
    return tuple(flags)


def build(body: str) -> ctypes.CDLL:
    """Compile ``runtime.h`` followed by ``body`` with ``$CXX``, and load the result."""
    source = Path(__file__).with_name("runtime.h").read_text() + body
    compiler = os.environ.get("CXX", "c++")
    portable = [flag for flag in _flags() if not flag.startswith("-L")]
    recipe = repr((source, compiler, portable, platform.machine(), torch.__version__))
    library = cache_directory() / f"{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            code, built = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
            code.write_text(source)
            command = [*shlex.split(compiler), str(code), "-o", str(built), *_flags()]
            try:
                done = subprocess.run(command, capture_output=True, text=True, check=False)
            except OSError as error:
                raise RuntimeError(
                    f"no working C++ compiler at {compiler!r}; install one or set CXX"
                ) from error
            if done.returncode:
                errors = [line for line in done.stderr.splitlines() if "error" in line]
                raise RuntimeError(f"the C++ compiler {compiler!r} failed. {' '.join(errors[:1])}")
            built.replace(library)
    return ctypes.CDLL(str(library))
