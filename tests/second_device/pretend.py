"""Give torch the device of ``pretend.cpp``, and have torchflow's CUDA source serve it.

A process must do so before its first ``backward``, and cannot undo it.
"""

import ctypes
from collections import namedtuple
from pathlib import Path
from types import ModuleType

import torch

from torchflow.kernels.cuda import machines, operators
from torchflow.kernels.cuda.machines import Host
from torchflow.kernels.native import toolchain

Counts = namedtuple("Counts", "launches waits uploads")


def counted(work):
    """Return what a GPU would be asked for by ``work()``."""
    events = (ctypes.c_long * 3).in_dll(torch.sim.library, "events")
    before = list(events)
    work()
    return Counts(*(now - then for now, then in zip(events, before, strict=True)))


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
    launch = Host.launch

    def noted(*arguments):
        (ctypes.c_long * 3).in_dll(library, "events")[0] += 1
        launch(*arguments)

    Host.launch = noted
    operators.register("PrivateUse1")
    for name in "eigh", "binomial":  # torch 2.9 has this by default only for its own devices
        operators._library.impl(name, torch.library.fallthrough_kernel, "AutogradPrivateUse1")
    return torch.device("sim", 0)
