"""``torchflow check``: compare compiled code with eager torch and a Kalman filter, on a device."""

import math
import platform
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from importlib import metadata
from pathlib import Path

import torch
from torch import Tensor, nn

from ..core.filter import Filter
from ..gaussian.gaussian_filter import GaussianFilter
from ..kernels.backends import Backend
from ..numerics.errors import AccuracyWarning, CompileWarning, first_line
from ..proposals import BootstrapProposal, FlowProposal, UnbiasedFlowProposal
from ..report.monitor import TensorBoardMonitor
from ..smc.particle_filter import ParticleFilter
from ..statespace.model import StateSpaceModel
from .filtering import log_writer

_STEPS, _COPIES, _PARTICLES = 9, 8, 1000
_NOISE = 0.25  # the variance of the dynamics and of the sensor
_ROUNDING = {torch.float64: 1e-8, torch.float32: 2e-3}  # relative to a result's largest entry
_SAMPLING = 0.15  # in a mean, over its standard deviation; and in the log-likelihood
_ROW = "{:<28}{:>9}{:>11}{:>9}{:>10}{:>10}  {}"

_Measure = Callable[[Filter, Tensor], tuple[list[Tensor], float]]


class _Sensor(nn.Linear):
    """Linear, in a form that makes a proposal do its work instead of the exact update."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input) + 0 * input[0].sin()


def _model(f: nn.Module, h: nn.Module) -> StateSpaceModel:
    generator = torch.Generator().manual_seed(0)
    for parameter in [*f.parameters(), *h.parameters()]:
        nn.init.normal_(parameter, std=0.7 / math.sqrt(parameter.shape[-1]), generator=generator)
    return StateSpaceModel(
        initial_mean=[0.0, 0.0],
        initial_cov=1.0,
        transition=f,
        transition_cov=_NOISE,
        observation=h,
        observation_cov=_NOISE,
    )


def _filters() -> dict[str, Filter]:
    linear = _model(nn.Linear(2, 2, bias=False), _Sensor(2, 1, bias=False)).double()
    f, h = (nn.Sequential(nn.Linear(2, 512), nn.Tanh(), nn.Linear(512, m)) for m in (2, 1))
    few, drawn = _PARTICLES // 20, partial(ParticleFilter, lookahead=False, marginalise=())
    return {
        "linear, bootstrap": ParticleFilter(linear, BootstrapProposal(), _PARTICLES),
        "linear, flow": drawn(linear, FlowProposal(), _PARTICLES, ess_threshold=1),
        "linear, unbiased flow": drawn(
            linear, UnbiasedFlowProposal(2), _PARTICLES, ess_threshold=1
        ),
        "linear, Gaussian filter": GaussianFilter(linear, "extended"),
        "network, replayed": ParticleFilter(_model(f, h).double(), BootstrapProposal(), few // 5),
        # Resampling would turn a rounding error of float32 into another particle.
        "network, unbiased flow": drawn(
            _model(*deepcopy([f, h])).float(), UnbiasedFlowProposal(2), few, ess_threshold=0
        ),
    }


def _from_kalman(model: nn.Module, y: Tensor, means: Tensor, total: Tensor) -> float:
    """Return the greatest error, in the means ``(T, 2)`` or the log-likelihood."""
    A, H = (weight.detach().cpu() for weight in model.parameters())
    eye = torch.eye(2, dtype=A.dtype, device=A.device)
    mean, covariance, errors = 0 * eye[0], eye, []
    for row, found in zip(y.cpu(), means, strict=True):
        residual, spread = row - H @ mean, H @ covariance @ H.mT + _NOISE
        gain = covariance @ H.mT / spread
        mean, covariance = mean + gain @ residual, covariance - gain @ spread @ gain.mT
        errors += (found - mean) / covariance.diag().sqrt()
        total = total + (residual.square() / spread + (math.tau * spread).log()).sum() / 2
        mean, covariance = A @ mean, A @ covariance @ A.mT + _NOISE * eye
    return float(torch.stack([*errors, total]).abs().max())


def _train(pf: Filter, y: Tensor) -> tuple[list[Tensor], float]:
    """Return the means, the log-likelihood and its gradients; and the milliseconds taken."""
    generator, began = torch.Generator(y.device).manual_seed(1), time.perf_counter()
    with torch.enable_grad():
        result = pf(y[:, None].expand(-1, _COPIES, -1), generator=generator)
        total = result.log_likelihood.mean()
        gradients = torch.autograd.grad(total, list(pf.parameters()))
    slope = torch.cat([gradient.flatten() for gradient in gradients])
    found = [x.detach().cpu() for x in (result.mean.mean(1), total, slope)]
    return found, 1000 * (time.perf_counter() - began)


def _logged(pf: Filter, y: Tensor) -> tuple[list[Tensor], float]:
    """Return the ESS and the RMSE as TensorBoard reads them back; and the milliseconds taken."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    generator, truth = torch.Generator(y.device).manual_seed(1), y.expand(-1, 2)
    with tempfile.TemporaryDirectory() as folder:
        with log_writer(Path(folder)) as writer:
            began = time.perf_counter()
            pf(y, generator=generator, monitor=TensorBoardMonitor(writer, truth, prefix="check"))
            taken = 1000 * (time.perf_counter() - began)
        logs = EventAccumulator(folder).Reload()
    curves = [[point.value for point in logs.Scalars(f"check/{name}")] for name in ("ess", "rmse")]
    return [torch.tensor(curve).view(_STEPS) for curve in curves], taken


def _examine(pf: Filter, measure: _Measure, backend: Backend) -> list[str]:
    """Return the cells of a filter's row."""
    pf = deepcopy(pf).to(backend.device).compile("eager")
    y = torch.arange(_STEPS, dtype=pf.model.like.dtype, device=backend.device).sin()[:, None] / 2
    eager, slow = [measure(pf, y) for _ in range(2)][-1]
    pf.compile(backend.name)
    compiled, fast = [measure(pf, y) for _ in range(3)][-1]  # the second call makes any graphs
    gaps = [(a - b).abs().max() / a.abs().max() for a, b in zip(eager, compiled, strict=True)]
    errors = [float(torch.maximum(*gaps[:2])), *map(float, gaps[2:])]
    passed = all(error < _ROUNDING[eager[0].dtype] for error in errors)
    cells = [f"{error:.0e}" for error in errors]
    if measure is _train and isinstance(pf.model.observation, _Sensor):
        error = _from_kalman(pf.model, y, *compiled[:2])
        passed, cells = passed and error < _SAMPLING, [*cells, f"{error:.3f}"]
    return [*[*cells, "-", "-"][:3], f"{slow:.0f}", f"{fast:.0f}", "ok" if passed else "WRONG"]


def _row(name: str, pf: Filter, measure: _Measure, backend: Backend) -> str:
    """Print a filter's row, and return its verdict."""
    try:
        cells = _examine(pf, measure, backend)
    except Exception as error:
        cells = [*"-----", f"FAILED: {first_line(error)}"]
    print(_ROW.format(name, *cells), flush=True)
    return cells[-1]


def _version() -> str:
    try:
        return metadata.version("torchflow")
    except metadata.PackageNotFoundError:
        return "from a checkout"


def check(arguments: Namespace) -> None:
    """Print the versions, the back end, and each filter's errors and speeds, or its failure."""
    device = torch.empty(0, device=arguments.device).device
    backend, gpu = Backend.of(arguments.backend, device), device.type == "cuda"
    cpu = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} thread(s)"
    print(f"torchflow {_version()}, torch {torch.__version__}", end=", ")
    print(f"Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(f"Device: {device} ({torch.cuda.get_device_name(device) if gpu else cpu})")
    print(f"Back end: {backend.name}\n\n{'':<28}{'error from eager':>20}{'from':>9}{'ms':>20}")
    header = _ROW.format("", "values", "gradients", "Kalman", "eager", "compiled", "")
    print(header.rstrip(), flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompileWarning)  # or eager would be compared with itself
        warnings.simplefilter("ignore", AccuracyWarning)
        filters = _filters()
        verdicts = {name: _row(name, pf, _train, backend) for name, pf in filters.items()}
        name = "TensorBoard monitor"
        verdicts[name] = _row(name, filters["linear, bootstrap"], _logged, backend)
    if wrong := [name for name in verdicts if verdicts[name] == "WRONG"]:
        raise ValueError(f"wrong results on {device}: {'; '.join(wrong)}. Please report this.")
    if failures := [verdict for verdict in verdicts.values() if verdict != "ok"]:
        raise ValueError(f"{len(failures)} of the checks on {device} {failures[0]}")
    print("\nAll agree.")
