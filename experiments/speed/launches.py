"""What a filter asks of a GPU, counted on a CPU: launches, waits, registers and time to build."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

import torchflow
from torchflow.kernels import runner
from torchflow.kernels.cuda import nvrtc, sequencer
from torchflow.kernels.cuda.gpu import Gpu
from torchflow.kernels.cuda.host import Host
from torchflow.numerics import tensors
from torchflow.numerics.internals import DispatchMode

from ..common import Experiment, options, seeded, timed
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


def rugged(
    name: str, count: int, steps: int, batch: int, device: Any = "cpu"
) -> tuple[Any, Tensor]:
    """Return a filter for ``rugged`` in which the hills' heights are learned, and some data."""
    model, _, y = scenario("rugged", 0, steps, batch)
    terrain = model.observation.terrain
    terrain.heights = nn.Parameter(terrain.heights)
    return torchflow.ParticleFilter(model, PROPOSALS[name](), count).to(device), y.to(device)


def per_step(name: str, backend: str | None) -> list[float]:
    """Return the launches and the waits that a further step adds, on a GPU's paths."""
    (pf, y), counts = rugged(name, 32, 16, 1), []
    pf = pf.compile(backend) if backend else pf
    with mock.patch.object(tensors, "_READ_THE_HOST", False), torch.no_grad():
        for steps in 8, 8, 16:
            with Operations() as counted:
                pf(y[:steps], generator=seeded(0))
            counts.append([counted.launches, counted.reads])
    return [(long - short) / 8 for short, long in zip(counts[1], counts[2], strict=True)]


def sources_of(work: Callable[[], Any]) -> list[str]:
    """Return the CUDA source of each schedule that some work needs, in order."""
    made, source = list[str](), sequencer.Source

    def noted(*arguments: Any) -> Any:
        made.append((found := source(*arguments)).text)
        return found

    with mock.patch.object(sequencer, "Source", noted), mock.patch.object(runner, "_cache", {}):
        work()
    return made


def builds(name: str, architecture: str, device: Any = "cpu") -> list[list[float]]:
    """Return NVRTC's seconds, the registers and the bytes spilled: forward, backward and both.

    The two are built side by side, as a filter does it.
    """
    pf, y = rugged(name, 32, 8, 1, device)
    sources = sources_of(lambda: pf.compile("cuda")(y))[-2:]

    def build(source: str) -> list[float]:
        cubin, seconds = timed(partial(nvrtc.compiled, source, architecture))
        return [seconds, cubin.registers, cubin.spilled]

    with ThreadPoolExecutor(2) as pool:
        rows, seconds = timed(lambda: list(pool.map(build, sources)))
    return [*rows, [seconds]]


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("launches", options(__doc__).parse_args(argv))
    counts, costs = list[Any](), list[Any]()
    for name in list(PROPOSALS)[: 1 if experiment.quick else None]:
        ways = [experiment.measure(f"{name}/{way}", per_step, name, way) for way in (None, "cuda")]
        counts.append([name, *ways[0], *ways[1]])
        forward, backward, both = experiment.measure(f"{name}/builds", builds, name, "sm_90")
        costs.append(
            [name, *both, *(f"{a:.0f}, {b:.0f}" for a, b in zip(forward, backward, strict=True))]
        )
    header = "Proposal", "Eager launches", "Eager waits", "Compiled launches", "Compiled waits"
    experiment.table("What a further step on `rugged` adds", header, counts)
    header = (
        "Proposal",
        "Seconds for both",
        "Seconds",
        "Registers",
        "Bytes spilled",
    )
    experiment.table("The kernels for sm_90: forward, backward", header, costs)
