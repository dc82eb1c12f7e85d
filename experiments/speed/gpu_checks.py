"""Checks of the CUDA back end on a device. Each raises an error, or returns what it measured."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor, nn
from torch.distributions import Binomial, Normal
from torch.utils.tensorboard import SummaryWriter

import torchflow
from torchflow import cli

from .. import launches
from ..common import seeded
from ..exact.kalman import Linear
from ..peers.environments import ROOT

_ROUNDING = 1e-6  # in float64, relative to a result's largest entry
_ROBOT = (
    "--time time --observations range_1,range_2,range_3,range_4 --inputs wheel_a,wheel_b "
    "--truth true_x,true_y --out track.csv --encoding utf-8"
)


class Setting(NamedTuple):
    """Where and how long a check or a race runs.

    Attributes:
        seconds: For timing. With none, a race only builds what it needs.
        recording: The robot's CSV file, if there is one.
        python: An interpreter that may have JAX and pypomp.
    """

    device: torch.device
    quick: bool
    seconds: float = 0
    recording: Path | None = None
    python: str = "python"


def command(setting: Setting) -> str:
    """``torchflow check``."""
    return f"{_said('check', setting, '--backend', 'cuda').count('  ok')} rows"


def readme(setting: Setting) -> str:
    """The README's first example, logged to TensorBoard: in float64, and then in float32."""
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    code = code.partition("result =")[0]
    exec(code, made := dict[str, Any]())
    pf, x, y = made["pf"].to(setting.device), made["x"], made["y"]
    made["beacons"] = made["beacons"].to(setting.device)

    def curves() -> list[Tensor]:
        with tempfile.TemporaryDirectory() as folder:
            with SummaryWriter(folder) as writer:
                monitor = torchflow.TensorBoardMonitor(writer, x)
                pf(y, generator=seeded(0, setting.device), monitor=monitor)
            return _curves(Path(folder))

    pf.double().compile("eager")
    eager = curves()
    pf.compile("cuda")
    gap = _agreement(curves(), eager)
    pf.float()  # rounding now changes which particles survive, so only the error's size is kept
    ratio = float(curves()[1].mean() / eager[1].mean())
    _require(0.5 < ratio < 2, f"in float32 the error is {ratio:.2f} times as large")
    _require("compiled as a" in pf.extra_repr(), pf.extra_repr())
    return gap


def demo(setting: Setting) -> str:
    """``torchflow demo``, by the curves that it logs."""
    return _as_eager("demo", setting, *["--steps", "9", "--particles", "10"] * setting.quick)


def robot(setting: Setting) -> str:
    """``torchflow run`` on the robot's recording: its opening beside eager mode, and then all."""
    if not setting.recording:
        return "skipped: it needs --recording"
    model, lines = f"{ROOT}/experiments/labyrinth.py:model", setting.recording.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        opening = Path(folder, "opening.csv")
        opening.write_bytes(b"".join(lines.splitlines(True)[: 20 if setting.quick else 200]))
        gap = _as_eager("run", setting, model, str(opening), *_ROBOT.split())
        whole = opening if setting.quick else setting.recording
        with chdir(folder):
            said = _said("run", setting, model, str(whole), *_ROBOT.split(), "--backend", "cuda")
    error = float(re.findall(r"RMSE: (.*)", said)[0])
    _require(error < 0.1, f"the RMSE is {error}")
    return f"{gap}; RMSE {error}"


def sizes(setting: Setting) -> str:
    """Values and gradients with a thread, part of a warp, several turns, and several blocks."""
    shapes = (
        (1, 3),
        (33, 3),
        (1100, 9 if setting.quick else 300),
        (3000 if setting.quick else 300_000, 1),
    )
    gaps = []
    for count, batch in shapes:
        pf = torchflow.ParticleFilter(_curved(), torchflow.BootstrapProposal(), count)
        gaps.append(_compiled_as_eager(pf, setting, batch))
    return max(gaps, key=float)


def counts(setting: Setting) -> str:
    """A simulator of whole numbers, whose draws are made inside the kernel."""
    model = torchflow.StateSpaceModel(
        initial_mean=torch.tensor([200.0]),
        initial_cov=0.0,
        transition=lambda x: Binomial(x + 40, x.new_tensor(0.8)),
        observation=lambda x: x,
        observation_cov=100.0,
    )
    return _compiled_as_eager(torchflow.ParticleFilter(model, None, 50), setting)


def replay(setting: Setting) -> str:
    """A network with a learned proposal, whose third call runs as a graph."""
    model = _curved(nn.Sequential(nn.Linear(2, 3000), nn.Tanh(), nn.Linear(3000, 2)))
    q = torchflow.LearnedProposal(lambda prior, y: Normal((prior.mean + y) / 2, 0.7))
    return _compiled_as_eager(torchflow.ParticleFilter(model, q, 5), setting, calls=3)


def ensemble(setting: Setting) -> str:
    """Forty members under a taper, from one seed."""
    taper = torch.tensor([[1.0, 0.5], [0.2, 1.0]])
    return _compiled_as_eager(torchflow.EnsembleFilter(_curved(), 40, taper=taper), setting, 2)


def shared_flow(setting: Setting) -> str:
    """Two sequences of more particles than one triangular solve takes, beside the Kalman filter."""
    system, y = Linear.scalar(), torch.tensor([[0.5], [1.5]], dtype=torch.float64)
    model = system.model(observation=lambda x: x + 0 * x.sin())
    count = 10_000 if setting.quick else 600_000
    pf = torchflow.ParticleFilter(model, torchflow.SharedFlowProposal(), count).to(setting.device)
    found = pf(y[:, None].expand(-1, 2, -1), generator=seeded(0, setting.device)).mean.cpu()
    error = float((found - system.filter(y).mean[:, None]).abs().max())
    _require(error < 5 / count**0.5, f"the means are off by {error:.2g}")
    return f"{error:.0e}"


def waits(setting: Setting) -> str:
    """How often the host waits: in a call, in one with a monitor, and in ``step``."""
    if setting.device.type != "cuda":
        return "skipped: it needs a GPU"
    pf = torchflow.ParticleFilter(_curved(), torchflow.BootstrapProposal(), 32)
    pf = pf.to(setting.device).requires_grad_(False).compile("cuda")
    y, state = torch.ones(40, 2, device=setting.device), None
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        monitor = torchflow.TensorBoardMonitor(writer)
        short, long = (_waits(pf, y[:steps], monitor=monitor) for steps in (10, 40))
    _require(short == long, f"10 steps wait {short} times, and 40 steps {long}")
    for row in y[:3]:
        state = pf.step(row, state)
    return f"call {_waits(pf, y)}, monitored {long}, step {_waits(pf.step, y[0], state)}"


def build(setting: Setting) -> str:
    """NVRTC's time for ``rugged``, forward and backward, and what its kernels use."""
    on_card = setting.device.type == "cuda"
    major, minor = torch.cuda.get_device_capability(setting.device) if on_card else (9, 0)
    name = "bootstrap" if setting.quick else "unbiased, 8 steps"
    built = launches.builds(name, f"sm_{major}{minor}", setting.device)
    figures = "; ".join(f"{key} {', '.join(map(str, values))}" for key, values in built.items())
    _require(sum(built["seconds"]) < 30, figures)
    return figures


CHECKS = {
    check.__name__: check
    for check in (
        build,
        demo,
        robot,
        command,
        readme,
        sizes,
        counts,
        replay,
        ensemble,
        shared_flow,
        waits,
    )
}


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _curved(observation: Any = torch.sin) -> torchflow.StateSpaceModel:
    return torchflow.StateSpaceModel(
        initial_mean=torch.zeros(2),
        initial_cov=1.0,
        transition=nn.Linear(2, 2),
        transition_cov=0.5,
        observation=observation,
        observation_cov=0.5,
    )


def _agreement(found: list[Tensor], expected: list[Tensor]) -> str:
    gaps = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    gap = float(torch.stack(gaps).max())
    _require(gap < _ROUNDING, f"compiled and eager differ by {gap:.1e}")
    return f"{gap:.0e}"


def _compiled_as_eager(pf: Any, setting: Setting, batch: int = 3, calls: int = 1) -> str:
    y = pf.double().model.simulate(9, batch, generator=seeded(0))[1].to(setting.device)

    def outcome() -> list[Tensor]:
        result, wanted = pf(y, generator=seeded(1, setting.device)), [*pf.parameters()]
        loss = result.log_likelihood.sum() + result.mean.sin().sum()
        gradients = torch.autograd.grad(loss, wanted) if wanted else ()
        return [x.detach().cpu() for x in (result.mean, result.log_likelihood, *gradients)]

    pf.to(setting.device).compile("eager")
    eager = outcome()
    pf.compile("cuda")
    gaps = [_agreement(outcome(), eager) for _ in range(calls)]
    _require("compiled as a" in pf.extra_repr(), pf.extra_repr())
    return max(gaps, key=float)


def _said(name: str, setting: Setting, *arguments: str) -> str:
    """Return what a command prints."""
    with redirect_stdout(said := io.StringIO()), redirect_stderr(said):
        status = cli.main([name, *arguments, "--device", str(setting.device)])
    print(said.getvalue())
    _require(not status, said.getvalue().splitlines()[-1])
    return said.getvalue()


def _curves(folder: Path) -> list[Tensor]:
    """Return the ESS and the RMSE of each run that was logged under a folder."""
    runs = [EventAccumulator(str(path)).Reload() for path in sorted(folder.rglob("events*"))]
    tags = "filter/ess", "filter/rmse"
    return [torch.tensor([p.value for p in run.Scalars(tag)]) for run in runs for tag in tags]


def _as_eager(name: str, setting: Setting, *arguments: str) -> str:
    """Run a command eagerly and compiled, and compare what it logs."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _said(name, setting, *arguments, "--logdir", "eager", "--no-compile")
        _said(name, setting, *arguments, "--logdir", "compiled", "--backend", "cuda")
        return _agreement(_curves(Path("compiled")), _curves(Path("eager")))


def _waits(work: Callable[..., Any], *arguments: Any, **options: Any) -> int:
    """Return how often a call waits for the GPU, once it is warm."""
    work(*arguments, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        work(*arguments, **options)
        torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught or ())
