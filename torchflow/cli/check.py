"""``torchflow check``: compare compiled code with eager torch and a Kalman filter, on a device."""

import math
import platform
import time
import warnings
from argparse import Namespace
from importlib import metadata

import torch
from torch import Tensor, nn

from ..kernels.backends import Backend
from ..numerics.errors import AccuracyWarning, CompileWarning
from ..proposals import BootstrapProposal, FlowProposal, UnbiasedFlowProposal
from ..smc.particle_filter import ParticleFilter
from ..statespace.model import StateSpaceModel

_STEPS, _COPIES, _PARTICLES = 9, 8, 1000
_NOISE = 0.25  # the variance of the dynamics and of the sensor
_ROUNDING = {torch.float64: 1e-8, torch.float32: 2e-3}  # relative to a result's largest entry
_SAMPLING = 0.15  # in a mean, over its standard deviation; and in the log-likelihood
_ROW = "{:<28}{:>9}{:>11}{:>9}{:>10}{:>10}  {}"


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


def _filters() -> dict[str, ParticleFilter]:
    linear = _model(nn.Linear(2, 2, bias=False), _Sensor(2, 1, bias=False)).double()
    f, h = (nn.Sequential(nn.Linear(2, 512), nn.Tanh(), nn.Linear(512, m)) for m in (2, 1))
    return {
        "linear, bootstrap": ParticleFilter(linear, BootstrapProposal(), _PARTICLES),
        "linear, flow": ParticleFilter(linear, FlowProposal(2), _PARTICLES),
        "linear, unbiased flow": ParticleFilter(linear, UnbiasedFlowProposal(2), _PARTICLES),
        # Resampling would turn a rounding error of float32 into another particle.
        "network, unbiased flow": ParticleFilter(
            _model(f, h).float(), UnbiasedFlowProposal(2), _PARTICLES // 20, ess_threshold=0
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


def _train(pf: ParticleFilter, y: Tensor) -> tuple[list[Tensor], float]:
    """Return the means, the log-likelihood and its gradients; and the milliseconds taken."""
    generator, began = torch.Generator(y.device).manual_seed(1), time.perf_counter()
    with torch.enable_grad():
        result = pf(y[:, None].expand(-1, _COPIES, -1), generator=generator)
        total = result.log_likelihood.mean()
        gradients = torch.autograd.grad(total, list(pf.parameters()))
    slope = torch.cat([gradient.flatten() for gradient in gradients])
    found = [x.detach().cpu() for x in (result.mean.mean(1), total, slope)]
    return found, 1000 * (time.perf_counter() - began)


def _examine(name: str, pf: ParticleFilter, backend: Backend) -> bool:
    """Print a filter's row, and return whether it passed."""
    y = torch.arange(_STEPS, dtype=pf.model.like.dtype, device=backend.device).sin()[:, None] / 2
    eager, slow = [_train(pf, y) for _ in range(2)][1]
    pf.compile(backend.name)
    compiled, fast = [_train(pf, y) for _ in range(2)][1]
    gaps = [(a - b).abs().max() / a.abs().max() for a, b in zip(eager, compiled, strict=True)]
    values, gradients = float(torch.maximum(*gaps[:2])), float(gaps[2])
    linear = isinstance(pf.model.observation, _Sensor)
    error = _from_kalman(pf.model, y, *compiled[:2]) if linear else 0
    passed = values < _ROUNDING[y.dtype] > gradients and error < _SAMPLING
    errors = f"{values:.0e}", f"{gradients:.0e}", f"{error:.3f}" if linear else "-"
    verdict = "ok" if passed else "WRONG"
    print(_ROW.format(name, *errors, f"{slow:.0f}", f"{fast:.0f}", verdict), flush=True)
    return passed


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def check(arguments: Namespace) -> None:
    """Print the versions, the back end, and each filter's errors and speeds."""
    device = torch.empty(0, device=arguments.device).device
    backend, gpu = Backend.of(arguments.backend, device), device.type == "cuda"
    cpu = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} thread(s)"
    print(*map(_version, ("torchflow", "torch", "drjit")), sep=", ", end=", ")
    print(f"Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(f"Device: {device} ({torch.cuda.get_device_name(device) if gpu else cpu})")
    print(f"Back end: {backend.name}\n\n{'':<28}{'error from eager':>20}{'from':>9}{'ms':>20}")
    header = _ROW.format("", "values", "gradients", "Kalman", "eager", "compiled", "")
    print(header.rstrip(), flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompileWarning)  # or eager would be compared with itself
        warnings.simplefilter("ignore", AccuracyWarning)
        passed = {name: _examine(name, pf.to(device), backend) for name, pf in _filters().items()}
    if wrong := [name for name in passed if not passed[name]]:
        raise ValueError(f"wrong results on {device}: {'; '.join(wrong)}. Please report this.")
    print("\nAll agree.")
