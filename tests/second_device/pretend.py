"""Give torch the device of ``pretend.cpp``, and have torchflow's CUDA source serve it.

A process must do so before its first ``backward``, and cannot undo it.
"""

import ctypes
from pathlib import Path
from types import ModuleType

import torch

from torchflow.kernels.cuda import machines, operators
from torchflow.kernels.native import toolchain


def install():
    """Return the device."""
    home = Path(torch.__file__).parent
    source = f"// torch {torch.__version__}\n{Path(__file__).with_suffix('.cpp').read_text()}"
    flags = "-std=c++20", "-O0", f"-I{home}/include", f"-L{home}/lib", "-lc10", "-ltorch_cpu"
    library = toolchain.build(source, *flags).result()
    torch.utils.rename_privateuse1_backend("sim")
    module = ModuleType("sim")
    torch._register_device_module("sim", module)
    generator = torch.Generator("sim")
    library.set_default_generator(ctypes.c_void_p(generator._cdata))
    vars(module).update(
        library=library,
        default_generators=[generator],
        manual_seed_all=generator.manual_seed,
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        current_device=lambda: 0,
        device_count=lambda: 1,
        get_amp_supported_dtype=lambda: [torch.float16],
    )
    machines.ON_HOST.add("sim")
    operators.register("PrivateUse1")
    return torch.device("sim", 0)
