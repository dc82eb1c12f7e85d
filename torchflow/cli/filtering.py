"""What ``demo`` and ``run`` share: building a filter, a progress bar and a log writer."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..proposals import PROPOSALS
from ..smc.particle_filter import ParticleFilter
from ..statespace.model import Model


class _Unnamed(str):
    """The default of ``--proposal``, which can be told apart from the same word typed."""


UNNAMED = _Unnamed("flow")


def build_filter(
    model: Model, proposal: str, particles: int, arguments: Namespace, **options: Any
) -> ParticleFilter:
    """Return a filter on the chosen device, compiled unless that was declined."""
    named = None if proposal is UNNAMED else PROPOSALS[proposal]()
    pf = ParticleFilter(model, named, particles, **options).to(arguments.device)
    return pf if arguments.no_compile else pf.compile()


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
