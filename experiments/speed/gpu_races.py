"""The five works whose speed on a GPU has a target, each timed in turns with its rivals."""

import math
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

import torchflow

from .. import hand_loops, launches
from ..common import seeded, timed
from ..fitting import cholera
from ..peers.environments import start
from .gpu_checks import Setting
from .measuring import in_turns

_STEPS = 100
_ON_ONE_CORE = 16  # sequences. The core's time for all of them is scaled up from these.


class Race(NamedTuple):
    """Our seconds and a rival's, and the most that their ratio is meant to be."""

    name: str
    ours: float
    theirs: float | None  # None if the rival cannot run here
    target: float


def rugged(setting: Setting) -> list[Race]:
    """The unbiased flow, forward and back, beside one core's compiled code."""
    batch, count, steps = (2, 8, 8) if setting.quick else (1024, 128, _STEPS)
    name, few = "bootstrap" if setting.quick else "unbiased, 8 steps", min(batch, _ON_ONE_CORE)

    def gradient(batch: int, device: Any, backend: str) -> Callable[[], None]:
        pf, y = launches.rugged(name, count, steps, batch, device)
        pf.compile(backend)
        return lambda: pf(y).log_likelihood.sum().backward()

    works = gradient(batch, setting.device, "cuda"), gradient(few, "cpu", "native")
    ours, core = in_turns(works, setting.seconds)
    return [Race("rugged, over one core", ours, core * batch / few, 1 / 200)]


def dhaka(setting: Setting) -> list[Race]:
    """Many bootstrap filters of cholera. Without pypomp, which has the data, that is invented."""
    batch, count = (2, 8) if setting.quick else (256, 5000)
    asked = "import importlib.util as u; print(u.find_spec('pypomp').origin)"
    found = subprocess.run([setting.python, "-c", asked], capture_output=True, text=True)
    if found.returncode or setting.quick:
        y, inputs = cholera.invented(8 if setting.quick else 600)
    else:
        y, inputs = cholera.read(Path(found.stdout.strip()).parent / "data" / "dacca")
    model = cholera.Cholera(float(inputs["population"][1, 0]), **cholera.PUBLISHED).float()
    pf = torchflow.ParticleFilter(model, torchflow.BootstrapProposal(), count, alarms=False)
    data = y[:, None, None].expand(-1, batch, 1), {k: v[:, None] for k, v in inputs.items()}
    peer = None if found.returncode or setting.quick else ["pypomp", str(batch)]
    return [Race("Dhaka, over pypomp", *_beside(setting, pf, data, peer, count, 3.0), 1 / 5)]


def million(setting: Setting) -> list[Race]:
    """One sequence of stochastic volatility, with very many bootstrap particles."""
    count, steps, A, Q = *((2000, 8) if setting.quick else (10**6, _STEPS)), 0.95, 0.09
    model = torchflow.StateSpaceModel(
        initial_mean=torch.zeros(1),
        initial_cov=1.0,
        transition=lambda x: A * x,
        transition_cov=Q,
        observation=lambda x: Normal(0 * x, (x / 2).exp()),
    )
    y = model.simulate(steps, generator=seeded(0))[1]
    pf = torchflow.ParticleFilter(model, torchflow.BootstrapProposal(), count, alarms=False)
    with _problem(y=y[:, 0], A=A, Q=Q) as file:
        times = _beside(setting, pf, (y, {}), ["jax", file, "bootstrap"], count, 0.3)
    return [Race("10⁶ particles, over JAX", *times, 1 / 2)]


def kalman(setting: Setting) -> list[Race]:
    """Many Kalman filters of 8 states and 4 readings, each with its own process noise."""
    (batch, steps), generator = (3, 8) if setting.quick else (8192, _STEPS), seeded(0)
    A = 0.9 * torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    H, q = torch.randn(4, 8, generator=generator), 0.5 + torch.rand(batch, generator=generator)
    transition, observation = (torch.nn.Linear(8, len(matrix), bias=False) for matrix in (A, H))
    transition.weight.data, observation.weight.data = A, H
    model = torchflow.StateSpaceModel(
        initial_mean=torch.zeros(8),
        initial_cov=1.0,
        transition=transition,
        transition_cov=lambda x, u: u["q"].expand(8),
        observation=observation,
        observation_cov=1.0,
    )
    y = torch.randn(steps, batch, 4, generator=generator)
    gf, inputs = torchflow.GaussianFilter(model, "extended", alarms=False), {"q": q.view(1, -1, 1)}
    with _problem(y=y, A=A, H=H, R=torch.eye(4), q=q) as file:
        times = _beside(setting, gf, (y, inputs), ["jax", file, "kalman"], 1, 0.01)
    return [Race("8,192 Kalman filters, over JAX", *times, 1 / 5)]


def chorales(setting: Setting) -> list[Race]:
    """The deep Markov model's gradient, beside the loop by hand and that loop as a CUDA graph."""
    y, races = hand_loops.batch(None)[: 8 if setting.quick else None].to(setting.device), []
    for name, count in hand_loops.CASES[: 1 if setting.quick else 4]:
        ours, theirs, to_capture = (
            hand_loops.gradient(way, name, count, y, "cuda")
            for way in ("compiled", "by hand", "by hand")
        )
        works = [ours, theirs, *([_captured(to_capture)] if y.is_cuda else [])]
        ours()  # the next call makes its graphs
        own, loop, *graph = in_turns(works, setting.seconds / 4)
        races.append(Race(f"chorales, {count} {name}, over the loop", own, loop, 1 / 3))
        races += [Race(f"chorales, {count} {name}, over its graph", own, t, 1.2) for t in graph]
    return races


RACES = {race.__name__: race for race in (rugged, dhaka, million, kalman, chorales)}


def _captured(work: Callable[[], None]) -> Callable[[], Any]:
    torch.cuda.synchronize()
    with torch.cuda.stream(side := torch.cuda.Stream()):
        for _ in range(2):
            work()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph(), stream=side):
        work()
    vars(graph)["work"] = work  # which holds the tensors that the graph reads
    return graph.replay


@contextmanager
def _problem(**arrays: Any) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := f"{folder}/problem.npz", **arrays)
        yield file


@torch.no_grad()
def _beside(
    setting: Setting, ours: Any, data: Any, peer: list[str] | None, count: int, nats: float
) -> tuple[float, float | None]:
    """Return our least seconds and a peer's. Their mean log-likelihoods must be within ``nats``."""
    ours, y = ours.to(setting.device).compile("cuda"), data[0].to(setting.device)
    inputs = {name: value.to(setting.device) for name, value in data[1].items()} or None

    def work() -> Tensor:
        return ours(y, inputs).log_likelihood.mean()

    if (
        not peer
        or subprocess.run([setting.python, "-c", "import jax"], capture_output=True).returncode
    ):
        return in_turns([work], setting.seconds)[0], None
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["JAX_PLATFORMS"] = setting.device.type  # or it may fall back to the CPU unseen
    with ExitStack() as stack:
        rival = start(stack, [setting.python, "-m", f"experiments.peers.run_{peer[0]}", *peer[1:]])
        turns = [(timed(work), rival(count, seed)) for seed in range(6 if setting.seconds else 1)]
    (own, _), (theirs, _) = turns[0]
    if not math.isclose(own, theirs, abs_tol=nats):
        raise ValueError(f"the log-likelihoods are {own:.2f} and, by {peer[0]}, {theirs:.2f}")
    return min(turn[0][1] for turn in turns), min(turn[1][1] for turn in turns)
