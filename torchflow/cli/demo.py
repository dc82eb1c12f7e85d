"""``torchflow demo``: a flow and the bootstrap track an aircraft over a real elevation map."""

import os
import shlex
import shutil
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..core.monitoring import Stretch
from ..models import ElevationMap, map_tracking
from ..report.monitor import TensorBoardMonitor
from .filtering import build_filter, log_writer, progress
from .output import atomic

_ALIKE = {"ess_threshold": 1.0, "lookahead": False, "marginalise": ()}  # but for the proposal
_BOOTSTRAP_FACTOR = 10  # the bootstrap gets this many times the particles
_PICTURE = Path("torchflow-demo.png")


class _WithBar(TensorBoardMonitor):
    def __init__(self, writer: Any, truth: Tensor, bar: Any) -> None:
        super().__init__(writer, truth)
        self.bar = bar

    def record(self, stretch: Stretch) -> None:
        super().record(stretch)
        self.bar.update(len(stretch.mean))


def demo(arguments: Namespace) -> None:
    """Simulate a flight, filter it twice, and report."""
    model, steps = map_tracking(), arguments.steps
    truth, y = model.simulate(steps, generator=torch.Generator().manual_seed(arguments.seed))
    logdir = arguments.logdir / time.strftime("demo-%Y%m%d-%H%M%S")
    particles = arguments.particles or arguments.usual_particles
    entrants = [(arguments.proposal, particles), ("bootstrap", _BOOTSTRAP_FACTOR * particles)]
    lines, tracks = [f"{'proposal':<10}{'particles':>10}{'ESS':>8}{'RMSE':>9}{'seconds':>9}"], {}
    for proposal, count in entrants:
        pf, name = build_filter(model, proposal, count, arguments, **_ALIKE), proposal or "flow"
        print(f"Filtering {steps} steps with {count} {name} particles", file=sys.stderr, flush=True)
        generator = torch.Generator(arguments.device).manual_seed(arguments.seed + 1)
        pf(y[:8], generator=generator)  # compiling is kept out of the time
        with log_writer(logdir / f"{name}-{count}") as writer, progress(steps, name) as bar:
            monitor, began = _WithBar(writer, truth, bar), time.perf_counter()
            result = pf(y, generator=generator, monitor=monitor)
        seconds, mean = time.perf_counter() - began, result.mean.cpu()
        rmse = (mean - truth).square().sum(-1).mean().sqrt()
        lines.append(f"{name:<10}{count:>10}{result.ess.mean():>8.1f}{rmse:>9.1f}{seconds:>9.1f}")
        tracks[f"{name}, {count} particles"] = mean
    _draw(model.observation.terrain, truth, tracks)
    print("\n".join(lines))
    print(f"\nPicture: {_PICTURE}")
    print(f"Curves:  {_tensorboard()} --logdir {shlex.quote(str(arguments.logdir))}")


def _tensorboard() -> str:
    """Return the command, with its path if the environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    return (
        "tensorboard"
        if shutil.which("tensorboard") or not beside.exists()
        else shlex.quote(os.path.relpath(beside))
    )


def _draw(terrain: ElevationMap, truth: Tensor, tracks: dict[str, Tensor]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.4), layout="constrained")
    plan, errors = figure.subplots(1, 2, width_ratios=(3, 2))
    points = torch.cat([truth, *tracks.values()])[:, :2]
    middle = (points.amin(0) + points.amax(0)) / 2
    reach = max(500.0, float(((points - middle).abs() / torch.tensor([1.4, 1])).max()) * 1.15)
    east, north = (
        middle[i] + reach * s * torch.linspace(-1, 1, 200) for i, s in enumerate((1.4, 1))
    )
    ground = torch.vmap(terrain.cpu())(torch.cartesian_prod(east, north).double()).view(200, 200)
    contours = plan.contourf(east, north, ground.mT, 20, cmap="gist_earth", alpha=0.6)
    figure.colorbar(contours, label="terrain height (m)")
    plan.plot(*truth[:, :2].mT, "k", linewidth=4, label="truth")
    for (label, mean), colour in zip(tracks.items(), ("#00a2ff", "#d7191c"), strict=True):
        plan.plot(*mean[:, :2].mT, ".-", color=colour, linewidth=1.2, markersize=4, label=label)
        errors.semilogy((mean - truth)[:, :3].norm(dim=-1), color=colour)
    plan.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
    errors.set(xlabel="step", ylabel="position error (m)")
    plan.legend()
    with atomic(_PICTURE) as scratch:
        figure.savefig(scratch, format="png", dpi=90)
