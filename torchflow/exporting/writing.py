"""``export``: bind a filter to its example, and give the result its name once it is checked."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch

from ..core.binding import prepare_run
from ..core.driver import Run
from ..core.filter import Filter, with_model
from ..gaussian.gaussian_filter import GaussianFilter
from ..kernels import Runner
from ..numerics.errors import AccuracyWarning
from ..numerics.precision import full_precision
from ..smc.particle_filter import ParticleFilter
from ..statespace.episodes import Episodes
from .checking import check
from .program import write_program
from .project import FILES, Project

_GENERATED = FILES[:2]  # the others are the user's to change, and are written only once


@torch.compiler.disable
@torch.no_grad()
def export(filter: Filter, path: str | os.PathLike[str], y: Any, inputs: Any = None) -> None:  # noqa: A002
    """Write a filter, with its parameters as they now are, to run without Python.

    The result is compared with the filter on the example, and nothing is written unless they agree.

    Args:
        filter: A particle filter or a Gaussian one.
        path: A folder gets a project in C99. A file that ends in ``.pt2`` gets one step as a
            ``torch.export`` program, which is the way for large networks.
        y: Example observations, shape ``(T, [B], m)``, of which the first sequence is used.
        inputs: Their inputs, if the model takes any.
    """
    if not isinstance(filter, Filter):
        raise TypeError(
            f"export takes a filter, such as GaussianFilter(model), not a {type(filter).__name__}."
        )
    target = Path(path).resolve()
    _require_free(target)
    filter.model.follow(y, inputs, False)
    with full_precision(filter.model.like.device), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        run, reference = (_bound(filter, y, inputs, target.suffix == ".pt2") for _ in range(2))
        if target.suffix == ".pt2":
            with _beside(target) as scratch:
                write_program(run, reference, made := Path(scratch, target.name))
                made.replace(_with_parent(target))
            return
        check(project := Project(run), reference)
    with _beside(target) as scratch:
        (made := Path(scratch, "project")).mkdir()
        for name, text in project.files.items():
            (made / name).write_text(text, encoding="utf-8")
        if not target.exists():
            made.replace(_with_parent(target))
        for name in FILES if made.exists() else ():
            if name in _GENERATED or not (target / name).exists():
                (made / name).replace(target / name)


def _beside(target: Path) -> tempfile.TemporaryDirectory[str]:
    """Return a scratch folder on the target's own disk."""
    return tempfile.TemporaryDirectory(
        ".partial", ".", next(p for p in target.parents if p.is_dir())
    )


def _with_parent(target: Path) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def _require_free(target: Path) -> None:
    """Refuse to write over anything but an earlier export."""
    if target.suffix == ".pt2":
        if target.is_dir():
            raise ValueError(f"{target} is a folder, but a path that ends in .pt2 gets a file.")
    elif target.exists() and not target.is_dir():
        raise ValueError(f"{target} is a file. Name a folder for C, or a file that ends in .pt2.")
    elif taken := [name for name in FILES if (target / name).exists()]:
        header = target / FILES[0]
        if not (header.is_file() and b"exported by torchflow" in header.read_bytes()):
            raise ValueError(
                f"{target} has a {taken[0]} that no export wrote. Name another folder."
            )


def _bound(original: Filter, y: Any, inputs: Any, resets: bool) -> Run:
    """Bind an eager twin of a filter to the example, for ``resets`` if they are wanted."""
    twin = with_model(original, original.model)
    twin._runner, twin.innovations = Runner(False, "eager"), False
    run = prepare_run(twin, y, inputs)
    if not len(run.series.y):
        raise ValueError("export needs at least one row of example observations.")
    if isinstance(twin, ParticleFilter) and run.step.is_kalman:
        return _bound(GaussianFilter(twin.model, alarms=twin.alarms), y, inputs, resets)
    marks = torch.zeros(run.series.y.shape[: 1 + run.series.batched], dtype=torch.bool)
    return prepare_run(twin, y, inputs, episodes=Episodes(marks)) if resets else run
