"""What a filter asks of a GPU, counted on a CPU: launches, waits, registers and time to build."""

from collections.abc import Callable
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
from torchflow.kernels.cuda.machines import Host
from torchflow.numerics import tensors
from torchflow.numerics.internals import DispatchMode, reads_values

from .common import Experiment, options, seeded, textbook, timed
from .paper_tables import scenario

PROPOSALS: dict[str, Any] = {
    "bootstrap": torchflow.BootstrapProposal,
    "unbiased, 8 steps": partial(torchflow.UnbiasedFlowProposal, 8),
    "flow, adaptive": torchflow.FlowProposal,
}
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
        checks = name in ("_linalg_eigh", "_linalg_check_errors") and not args[0].is_cpu
        self.reads += checks or reads_values(op, args)
        self.launches += not (op.is_view or name in _IDLE)
        return op(*args, **(kwargs or {}))


def rugged(
    name: str, count: int, steps: int, batch: int, device: Any = "cpu"
) -> tuple[Any, Tensor]:
    """Return a filter for ``rugged`` in which the hills' heights are learned, and some data."""
    model, _, y = scenario("rugged", 0, steps, batch)
    terrain = model.observation.terrain
    terrain.heights = nn.Parameter(terrain.heights)
    return textbook(model, PROPOSALS[name](), count).to(device), y.to(device)


def counts(name: str, backend: str, steps: int) -> list[int]:
    """Return the launches and the waits of a call, on a GPU's paths."""
    pf, y = rugged(name, 32, steps, 1)
    pf.compile(backend)
    with mock.patch.object(tensors, "_READ_THE_HOST", False), torch.no_grad():
        pf(y)
        with Operations() as counted:
            pf(y, generator=seeded(0))
    return [counted.launches, counted.reads]


def sources_of(work: Callable[[], Any]) -> tuple[list[str], list[str]]:
    """Return the CUDA source that some work needs: of whole particle steps, and of the rest."""
    made, source = (list[str](), list[str]()), sequencer.Source

    def noted(*arguments: Any) -> Any:
        found = source(*arguments)
        made[found.over_batch].append(found.text)
        return found

    with mock.patch.object(sequencer, "Source", noted), mock.patch.object(runner, "_cache", {}):
        work()
    return made


def builds(name: str, architecture: str, device: Any = "cpu") -> dict[str, list[int]]:
    """Return NVRTC's seconds, the registers and the bytes spilled: forward, and then backward.

    ``first`` has the seconds for the first step's schedules, and ``others`` those for the kernels
    that Python calls, to check the schedules and for alarms.
    """
    pf, y = rugged(name, 32, 8, 1, device)
    schedules, others = (
        [timed(partial(nvrtc.compiled, source, architecture)) for source in sources]
        for sources in sources_of(lambda: pf.compile("cuda")(y))
    )
    whole, first = schedules[:2], schedules[2:]
    return {
        "seconds": [round(seconds) for _, seconds in whole],
        "registers": [cubin.registers for cubin, _ in whole],
        "spilled": [cubin.spilled for cubin, _ in whole],
        "first": [round(seconds) for _, seconds in first],
        "others": [round(sum(seconds for _, seconds in others))],
    }


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("launches", options(__doc__).parse_args(argv))
    asked, costs, measure = list[Any](), list[Any](), experiment.measure
    for name in list(PROPOSALS)[: 1 if experiment.quick else None]:
        calls = ("eager", 100), ("cuda", 10), ("cuda", 100)
        found = [measure(f"{name}/{way}/{n}", counts, name, way, n) for way, n in calls]
        asked.append([name, *(f"{launches:,}; {waits:,}" for launches, waits in found)])
        built = measure(f"{name}/builds", builds, name, "sm_90", experiment.device)
        costs.append([name, *("; ".join(f"{n:,}" for n in pair) for pair in built.values())])
    header = "Proposal", "Eager, 100 steps", "Compiled, 10 steps", "Compiled, 100 steps"
    experiment.table("A call on `rugged`: launches; waits", header, asked)
    columns = "Proposal", "Seconds", "Registers", "Bytes spilled", "First step, s", "Others, s"
    experiment.table("The whole step for sm_90: forward; backward", columns, costs)


if __name__ == "__main__":
    main()
