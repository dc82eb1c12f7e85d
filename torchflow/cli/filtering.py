"""What ``demo`` and ``run`` share: building a filter, a progress bar and a log writer."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..core.filter import Filter
from ..gaussian.ensemble_filter import EnsembleFilter
from ..gaussian.gaussian_filter import GaussianFilter
from ..proposals import PROPOSALS
from ..proposals.flow.base import Flow
from ..smc.particle_filter import ParticleFilter
from ..statespace.base_model import Model

FILTERS = "particle", "gaussian", "extended", "unscented", "posterior", "ensemble"


def build_filter(
    model: Model, proposal: str | None, particles: int | None, arguments: Namespace, **options: Any
) -> ParticleFilter:
    """Return a filter on the chosen device, compiled unless that was declined."""
    named = PROPOSALS[proposal]() if proposal else None
    pf = ParticleFilter(model, named, particles, **options).to(arguments.device)
    return pf.compile("eager" if arguments.no_compile else arguments.backend)


def chosen_filter(model: Model, arguments: Namespace) -> Filter:
    """Return the filter that ``--filter`` names. Options for another kind are refused."""
    a = arguments
    given = {
        "particle": {
            "--proposal": a.proposal,
            "--particles": a.particles,
            "--marginalise": a.marginalise,
        },
        "ensemble": {"--members": a.members},
        "gaussian": {"--components": a.components},
    }
    kind = a.filter if a.filter in given else "gaussian"
    for other, options in given.items():
        for option in (name for name, value in options.items() if value and other != kind):
            raise ValueError(f"{option} is for --filter {other}, not {a.filter}.")
    if kind == "particle":
        options = {"ess_threshold": 0.5, "marginalise": a.marginalise or None}
        settles = a.proposal is None or issubclass(PROPOSALS[a.proposal], Flow)
        count = a.particles or (None if settles else a.usual_particles)
        return build_filter(model, a.proposal, count, a, **options)
    method = "posterior" if a.filter == "gaussian" else a.filter
    built = (
        EnsembleFilter(model, a.members)
        if kind == "ensemble"
        else GaussianFilter(model, method, components=a.components or 1)
    ).to(a.device)
    return built.compile("eager" if a.no_compile else a.backend)


def progress(total: int, label: str) -> tqdm:
    """Return a progress bar. It waits a moment, so that an early error stands alone."""
    return tqdm(total=total, desc=label, unit="step", leave=False, delay=0.5, disable=None)


@contextmanager
def log_writer(directory: Path | None) -> Iterator[Any]:
    """Yield a ``SummaryWriter``, or None without a directory."""
    if directory is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter

    directory.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(2) if any(directory.glob("*tfevents*")) else ():
        with suppress(FileExistsError):  # TensorBoard would show two runs in one folder as one
            (directory / f"run-{number}").mkdir()
            directory /= f"run-{number}"
            break
    with SummaryWriter(directory) as writer:
        yield writer
