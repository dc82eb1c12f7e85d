"""Find out whether Dr.Jit works on a device, in another process: a bad LLVM aborts this one.

That process runs this file, and imports neither torch nor the package.
"""

import ctypes
import importlib
import importlib.util
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

_REMEDIES = {
    "cpu": "Install LLVM 19 (on Debian, libllvm19), and name it in DRJIT_LIBLLVM_PATH",
    "cuda": "If the NVIDIA driver was not found, name it in DRJIT_LIBCUDA_PATH",
}


def arrays_on(kind: str, index: int) -> Any:
    """Return Dr.Jit's array types for a device, and make it this thread's."""
    import drjit as dr

    name = {"cpu": "llvm", "cuda": "cuda"}[kind]
    if not dr.has_backend(getattr(dr.JitBackend, name.upper())):
        raise RuntimeError(f"it found no usable {name.upper()}")
    arrays = importlib.import_module(f"drjit.{name}")
    if kind == "cuda" and arrays.Float32().__dlpack_device__()[1] != index:
        # Python has no binding for jit_cuda_set_device, which is in the C++ header's interface.
        library = ctypes.CDLL(str(next(Path(dr.__file__).parent.glob("*drjit-core.*"))))
        library["_Z19jit_cuda_set_devicei"](index)
        if arrays.Float32().__dlpack_device__()[1] != index:
            raise RuntimeError("it numbers the GPUs otherwise; set CUDA_VISIBLE_DEVICES to one")
    return arrays


def _try(kind: str, index: int) -> None:
    """Record and replay a kernel that has each sort of instruction that the emitter uses."""
    import drjit as dr

    arrays = arrays_on(kind, index)

    @dr.freeze(auto_opaque=False)
    def work(rows: Any, table: Any) -> Any:
        x, total = dr.gather(type(table), table, rows), dr.zeros(arrays.Float64, 2)
        (x,) = dr.while_loop((x,), lambda x: x > 2, lambda x: (dr.sqrt(x),), mode="symbolic")
        x = dr.maximum(dr.minimum(dr.round(dr.fma(x, x, x)), 9), 1)
        dr.scatter_add(total, arrays.Float64(x), arrays.UInt32(1), mode=dr.ReduceMode.Local)
        return total

    for table in arrays.Float32, arrays.Float64:
        for rows, expected in ([0, 1, 1], 14), ([2, 2, 0, 1, 0], 20):
            if work(arrays.UInt32(rows), table([1, 16, 81, 0]))[1] != expected:
                raise RuntimeError("it gave a wrong sum")


def _gpu(index: int) -> tuple[int, tuple[int, int], bool] | None:
    """Return the driver's CUDA version, a GPU's compute capability, and whether it is exclusive."""
    try:
        cuda = ctypes.CDLL(os.environ.get("DRJIT_LIBCUDA_PATH", "libcuda.so.1"))
    except OSError:
        return None
    version, device, major, minor, mode = (ctypes.c_int() for _ in range(5))
    failed = cuda.cuInit(0) or cuda.cuDriverGetVersion(ctypes.byref(version))
    failed = failed or cuda.cuDeviceGet(ctypes.byref(device), index)
    for value, attribute in (major, 75), (minor, 76), (mode, 20):  # as cuda.h numbers them
        failed = failed or cuda.cuDeviceGetAttribute(ctypes.byref(value), attribute, device)
    return None if failed else (version.value, (major.value, minor.value), mode.value == 3)


@cache
def obstacle(kind: str, index: int) -> str | None:
    """Return why Dr.Jit cannot run on a device, with the remedy; or None if it can."""
    if kind not in _REMEDIES:
        return f"there is no back end for {kind}."
    if importlib.util.find_spec("drjit") is None:
        return "Dr.Jit is not installed. Install torchflow with its `cuda` extra."
    if gpu := kind == "cuda" and _gpu(index):
        version, capability, exclusive = gpu
        if capability < (7, 5):
            return "Dr.Jit needs compute capability 7.5, and this GPU has {}.{}.".format(
                *capability
            )
        if version < 12020:
            return "Dr.Jit needs NVIDIA's driver R535 or later. Upgrade the driver."
        if exclusive:  # no second process could open it
            try:
                return _try(kind, index)  # type: ignore[func-returns-value]
            except Exception as error:
                return f"Dr.Jit does not work on this GPU, which is in exclusive mode: {error}."
    command = [sys.executable, "-P", __file__, kind, str(index)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"Dr.Jit could not be tried on {kind} ({type(error).__name__}). {_REMEDIES[kind]}."
    if not done.returncode:
        return None
    cause = done.stdout.strip() or f"a trial ended with status {done.returncode}"
    return f"Dr.Jit does not work on {kind}: {cause.splitlines()[-1]}. {_REMEDIES[kind]}."


if __name__ == "__main__":
    try:
        _try(sys.argv[1], int(sys.argv[2]))
    except Exception as error:
        print(error)
        sys.exit(1)
