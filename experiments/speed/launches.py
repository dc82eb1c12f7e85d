"""What a filter asks of a GPU, counted on a CPU: launches, waits, registers and time to build."""

import time
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch

import torchflow
from torchflow.kernels import runner
from torchflow.kernels.cuda import nvrtc
from torchflow.kernels.cuda.gpu import Gpu
from torchflow.kernels.cuda.host import Host
from torchflow.numerics import tensors
from torchflow.numerics.internals import DispatchMode

from ..common import Experiment, options, seeded
from ..replication.paper_tables import scenario

PROPOSALS: dict[str, Any] = {
    "bootstrap": torchflow.BootstrapProposal,
    "unbiased, 8 steps": partial(torchflow.UnbiasedFlowProposal, 8),
    "flow, 8 steps": partial(torchflow.FlowProposal, 8),
    "flow, adaptive": torchflow.FlowProposal,
}
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_IDLE = "empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view"


class Operations(DispatchMode):
    """Counts launches, of torch's kernels and our own, and results that the host must wait for."""

    launches = reads = 0

    def __enter__(self) -> "Operations":
        self.patches = ExitStack()
        for machine in Gpu, Host:

            def launch(*arguments: Any, launch: Any = machine.launch) -> None:
                self.launches += 1
                launch(*arguments)

            self.patches.enter_context(mock.patch.object(machine, "launch", launch))
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self.patches.close()
        super().__exit__(*error)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        by_integers = name == "index" and all(i is None or i.dtype != torch.bool for i in args[1])
        checks = name in ("_linalg_eigh", "_linalg_check_errors") and not args[0].is_cpu
        self.reads += checks or not (by_integers or _WAITING.isdisjoint(op.tags))
        self.launches += not (op.is_view or name in _IDLE)
        return op(*args, **(kwargs or {}))
