"""torchflow's own operators on a GPU, each as one launch that waits for nothing.

They serve eager code too. If they cannot be built, slower routines take their place.
"""

from array import array
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...numerics import eigen  # noqa: F401 (it defines its operator)
from ...numerics.binomial import draws_on_the_host
from ...numerics.errors import warn_of_failure
from ..native.toolchain import BuildError
from .functions import binomial_sampler, header
from .machines import machine_for
from .passes import TYPES
from .source import MOST_THREADS, program

_LARGEST_ROTATED = 128  # rows of a matrix that one block takes
_ROTATION_BYTES = 24
_library = torch.library.Library("torchflow", "FRAGMENT")


def source_of(name: str, dtype: torch.dtype) -> str:
    """Return the file for the operator "EIGH" or "BINOMIAL"."""
    needs = [binomial_sampler()] * (name == "BINOMIAL")
    choice = f"#define {name}\n#define REAL {TYPES[dtype]}"
    return program(True, choice, *needs, header("operators.cuh"))


@cache
def _kernel(name: str, dtype: torch.dtype, device: torch.device) -> Any:
    try:
        machine = machine_for(device)
        return machine.load(machine.build(source_of(name, dtype)).result())
    except BuildError as error:
        warn_of_failure(error)
        return None


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues and the eigenvectors of finite symmetric matrices."""
    size, device = matrices.shape[-1], matrices.device
    suits = matrices.dtype in TYPES and matrices.numel() and size <= _LARGEST_ROTATED
    if not (kernel := suits and _kernel("EIGH", matrices.dtype, device)):
        return torch.linalg.eigh(matrices)
    rotated = matrices.clone(memory_format=torch.contiguous_format)
    bases, values = torch.empty_like(rotated), rotated.new_empty(rotated.shape[:-1])
    pairs = (size + 1) // 2
    sizes = rotated.numel() // size**2, min(32 * -(-pairs * size // 32), MOST_THREADS)
    arguments = array("q", [*(t.data_ptr() for t in (rotated, bases, values)), size]).tobytes()
    machine_for(device).launch(kernel, *sizes, _ROTATION_BYTES * pairs, arguments)
    return values, rotated


def binomial(*arguments: Tensor) -> Tensor:
    """Return ``numerics.binomial``'s draws, given the trials, the chances and the seeds."""
    given = [tensor.contiguous() for tensor in torch.broadcast_tensors(*arguments)]
    draws, count = torch.empty_like(given[0]), given[0].numel()
    if not (kernel := count and _kernel("BINOMIAL", draws.dtype, draws.device)):
        return draws_on_the_host(*arguments)
    words = array("q", [*(tensor.data_ptr() for tensor in (*given, draws)), count]).tobytes()
    machine_for(draws.device).launch(kernel, -(-count // MOST_THREADS), MOST_THREADS, 0, words)
    return draws


def register(dispatch_key: str) -> None:
    """Have these serve the tensors of one of torch's kinds of device."""
    _library.impl("eigh", eigh, dispatch_key)
    _library.impl("binomial", binomial, dispatch_key)


register("CUDA")
