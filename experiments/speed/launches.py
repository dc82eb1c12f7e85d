"""What a step would ask of a GPU, counted on a CPU; and Dr.Jit's time beside the native code's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch

import torchflow
from torchflow.numerics import tensors
from torchflow.numerics.internals import DispatchMode

from ..common import Experiment, options, seeded
from ..replication.paper_tables import scenario
from .measuring import in_turns

PROPOSALS: dict[str, Any] = {
    "bootstrap": torchflow.BootstrapProposal,
    "unbiased, 8 steps": partial(torchflow.UnbiasedFlowProposal, 8),
    "flow, 8 steps": partial(torchflow.FlowProposal, 8),
    "flow, adaptive": torchflow.FlowProposal,
}
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_IDLE = "empty", "new_empty", "empty_like", "_unsafe_view"


class Operations(DispatchMode):
    """Counts torch's operations that do work, and those whose result the host must wait for."""

    launches = reads = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        by_integers = name == "index" and all(i is None or i.dtype != torch.bool for i in args[1])
        checks = name in ("_linalg_eigh", "_linalg_check_errors") and not args[0].is_cpu
        self.reads += checks or not (by_integers or _WAITING.isdisjoint(op.tags))
        self.launches += not (op.is_view or name in _IDLE)
        return op(*args, **(kwargs or {}))


@contextmanager
def launches_of() -> Iterator[list[dict[str, Any]]]:
    """Yield a list that, afterwards, has Dr.Jit's record of each kernel that it launched."""
    import drjit as dr

    found: list[dict[str, Any]] = []
    dr.kernel_history_clear()
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
        yield found
    found += dr.kernel_history([dr.KernelType.JIT])


def per_step(name: str, backend: str | None) -> list[float]:
    """Return a step's operations in torch, launches in Dr.Jit and host reads, on a GPU's paths."""
    model, _, y = scenario("rugged", 0, 6, 1)
    pf, counts = torchflow.ParticleFilter(model, PROPOSALS[name](), 100), []
    pf = pf.compile(backend) if backend else pf.to("meta" if "steps" in name else "cpu")
    with mock.patch.object(tensors, "_READ_THE_HOST", False):
        for steps in 2, 2, 6:
            with launches_of() as launches, Operations() as counted:
                pf(y[:steps], generator=seeded(0))
            counts.append([counted.launches, len(launches), counted.reads])
    return [(long - short) / 4 for short, long in zip(counts[1], counts[2], strict=True)]


def times(name: str, count: int, seconds: float) -> list[float]:
    """Return Dr.Jit's time over the native back end's, in float64 and in float32."""
    ratios = []
    for dtype in torch.float64, torch.float32:
        model, _, y = scenario("rugged", 0, 10, 1)
        filters = [
            torchflow.ParticleFilter(model, PROPOSALS[name](), count).to(dtype).compile(backend)
            for backend in ("drjit", "native")
        ]
        through_llvm, native = in_turns([partial(pf, y) for pf in filters], seconds)
        ratios.append(through_llvm / native)
    return ratios


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("launches", options(__doc__).parse_args(argv))
    size, rows = (10, 0) if experiment.quick else (10_000, 8), []
    for name in list(PROPOSALS)[: 1 if experiment.quick else None]:
        eager = experiment.measure(f"{name}/eager", per_step, name, None)
        compiled = experiment.measure(f"{name}/compiled", per_step, name, "drjit")
        ratios = experiment.measure(f"{name}/times", times, name, *size)
        rows.append([name, eager[0], *compiled, *ratios])
    header = "Eager operations", "Compiled: in torch", "In Dr.Jit", "Host reads"
    experiment.table(
        "A step on `rugged`", ("Proposal", *header, "Time over native", "In float32"), rows
    )
