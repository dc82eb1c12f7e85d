"""Neural models in float32: compiled against eager, and against the Jacobians that a flow needs."""

import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchflow

from .common import Experiment, options, seeded, textbook, timed
from .speed.measuring import apart, in_turns, peak_mib

WIDTHS, SIZE, PARTICLES, TIME_STEPS, FLOW_STEPS = (8, 32, 128, 512), 4, 100, 5, 4
LINEARISATIONS = 2 * FLOW_STEPS + 3  # of the unbiased flow, per particle and time step
PROPOSALS: dict[str, Callable[[], Any]] = {
    "bootstrap": torchflow.BootstrapProposal,
    "extended": torchflow.ExtendedProposal,
    "unscented": torchflow.UnscentedProposal,
    "laplace": torchflow.LaplaceProposal,
    "flow": partial(torchflow.FlowProposal, weights="paper"),
    "unbiased": partial(torchflow.UnbiasedFlowProposal, FLOW_STEPS),
}
MODES = "forward", "training"


def network(inputs: int, width: int, outputs: int) -> nn.Module:
    """Return two hidden tanh layers."""
    hidden = nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def neural(width: int, states: int = SIZE, observations: int = SIZE) -> torchflow.StateSpaceModel:
    """Return a model whose f and h are networks."""
    torch.manual_seed(0)
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(states),
        initial_cov=1.0,
        transition=network(states, width, states),
        transition_cov=0.1,
        observation=network(states, width, observations),
        observation_cov=0.05**2,
    )


def _sequences(width: int, quick: bool) -> int:
    return 1 if quick else 16 if width < 512 else 2


def _call(loss: Callable[[], Tensor], mode: str) -> None:
    with torch.set_grad_enabled(mode == "training"):
        value = loss()
    if mode == "training":
        value.backward()


def filtering(
    model: Any, proposal: Any, batch: int, mode: str, compiled: bool
) -> Callable[[], None]:
    """Return a call of a filter on simulated data."""
    device = model.initial_mean.device
    _, y = model.simulate(TIME_STEPS, batch, generator=seeded(0, device))
    pf = textbook(model, proposal, PARTICLES)
    pf.compile(None if compiled else "eager")
    return partial(_call, lambda: pf(y, generator=seeded(1, device)).log_likelihood.sum(), mode)


def _jacobians(model: Any, batch: int, mode: str) -> Callable[[], None]:
    """Return the bare Jacobians of one call of the unbiased flow."""
    x = model.initial_mean.new_empty(batch * PARTICLES, SIZE).normal_().requires_grad_()
    slopes = torch.vmap(torch.func.jacrev(model.observation))
    calls = range(LINEARISATIONS * TIME_STEPS)
    return partial(_call, lambda: torch.stack([slopes(x).sum() for _ in calls]).sum(), mode)


def _seconds(experiment: Experiment, name: str, width: int, mode: str) -> list[float]:
    """Return the times of eager and compiled calls and, for the unbiased flow, of its Jacobians."""
    model, batch = neural(width).to(experiment.device), _sequences(width, experiment.quick)
    ways = False, not experiment.quick
    works = [filtering(model, PROPOSALS[name](), batch, mode, compiled) for compiled in ways]
    works += [_jacobians(model, batch, mode)] if name == "unbiased" else []
    return in_turns(works, 0 if experiment.quick else 10 if name == "unbiased" else 2)


def _training(width: int, compiled: bool, device: str, threads: int) -> Callable[[], None]:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", torchflow.AccuracyWarning)
    model, batch = neural(width).to(device), _sequences(width, False)
    return filtering(model, PROPOSALS["unbiased"](), batch, "training", compiled)


def first_call(width: int, compiled: bool, device: str, threads: int) -> float:
    """Return the seconds that the first training call takes beyond the second, with no cache."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        work = _training(width, compiled, device, threads)
        return timed(work)[1] - timed(work)[1]


def _memory(width: int, compiled: bool, device: str, threads: int) -> float:
    work = _training(width, compiled, device, threads)
    model = neural(width).to(device)
    pf = textbook(model, PROPOSALS["unbiased"](), 2)
    pf.compile(None if compiled else "eager")(torch.zeros(2, SIZE)).log_likelihood.backward()
    return peak_mib(work, device)


def _flows(experiment: Experiment, states: int, observations: int, mode: str) -> list[float]:
    model, compiled = neural(32, states, observations).to(experiment.device), not experiment.quick
    flows = torchflow.FlowProposal(FLOW_STEPS, weights="paper"), PROPOSALS["unbiased"]()
    works = [filtering(model, flow, 1, mode, compiled) for flow in flows]
    return in_turns(works, 2 * compiled)


def _speeds(experiment: Experiment, widths: tuple[int, ...]) -> None:
    cases = [(name, mode) for name in PROPOSALS for mode in MODES]
    seconds = {
        (name, mode): [
            experiment.measure(f"{name}/{mode}/{w}", _seconds, experiment, name, w, mode)
            for w in widths
        ]
        for name, mode in tqdm(cases[-2:] if experiment.quick else cases, leave=False)
    }
    header = "Proposal", "Mode", *(f"Width {width}" for width in widths)
    rows = [[*case, *(t[1] / t[0] for t in times)] for case, times in seconds.items()]
    experiment.table("Compiled time over eager", header, rows)
    rows = [["unbiased", m, *(t[1] / t[2] for t in seconds["unbiased", m])] for m in MODES]
    experiment.table("Compiled time over that of the bare Jacobians", header, rows)


def main(argv: list[str] | None = None) -> None:
    arguments = options(__doc__).parse_args(argv)
    experiment = Experiment("networks", arguments)
    _speeds(experiment, WIDTHS[:1] if experiment.quick else WIDTHS)
    sizes = [(3, 34), (4, 64), (4, 256), (4, 1024), (64, 4)][: 1 if experiment.quick else None]
    rows: list[list[Any]] = []
    for size in sizes:
        key = "flows/{}/{}/{}".format
        found = [experiment.measure(key(*size, m), _flows, experiment, *size, m) for m in MODES]
        rows.append([*size, 1e3 * found[0][0] / TIME_STEPS, *(a / b for a, b in found)])
    header = "States", "Observations", "ms per step", "Over unbiased: forward", "Training"
    experiment.table(f"FlowProposal with {FLOW_STEPS} steps", header, rows)
    if experiment.quick:
        return
    where = arguments.device, arguments.threads
    waits = [experiment.measure(f"first/{w}", apart, first_call, w, True, *where) for w in WIDTHS]
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "16384"  # or the peak would measure fragmentation
    rows = []
    for width, wait in zip(WIDTHS, waits, strict=True):
        eager, compiled = (
            experiment.measure(f"memory/{width}/{on}", apart, _memory, width, on, *where)
            for on in (False, True)
        )
        rows.append([width, wait, compiled / eager])
    columns = "Width", "Seconds to compile", "Memory over eager"
    experiment.table("Training with the unbiased flow", columns, rows)


if __name__ == "__main__":
    main()
