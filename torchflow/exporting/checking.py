"""Compare an export with the filter itself on the example data, a step at a time.

Both take each step from the same state and with the same noise, so that rounding cannot build up.
"""

import ctypes
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.driver import Run
from ..kernels.native.toolchain import BuildError, build
from ..kernels.tracing.program import NUMPY
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from .project import Field, Project
from .recording import Steps, refusal

MOST_STEPS = 100  # that are compared. The rest must only not fail.
_ROUNDING = {torch.float32: 2e-2, torch.float64: 1e-5}  # in deviations, and in nats
_UNLUCKY = 0.1  # of the steps, in which rounding may make particles choose otherwise


@dataclass(frozen=True)
class Dealt(Random):
    """Hands out some ``noise (B, K)`` in turn, each sequence from its own row."""

    noise: list[Tensor]
    in_parts = False

    def normal(self, *shape: int, per_sequence: bool = False) -> Tensor:
        size = math.prod(shape) // len(self.noise[0])
        draws, self.noise[0] = self.noise[0][:, :size], self.noise[0][:, size:]
        return draws.reshape(shape).to(self.dtype)


def agrees(found: Columns, exact: Columns) -> bool:
    """Return whether two steps' means, variances and log-likelihoods differ only by rounding."""
    mean, variances = exact["mean"], exact["covariance"].diagonal(0, -2, -1)
    rounding, slack = _ROUNDING[mean.dtype], 64 * torch.finfo(mean.dtype).eps
    spread = variances.sqrt() if variances.shape == mean.shape else variances.amax(-1, True).sqrt()
    gain, own = exact["log_likelihoods"], found["covariance"].diagonal(0, -2, -1)
    return bool(
        ((found["mean"] - mean).abs() <= rounding * spread + slack * mean.abs()).all()
        and (
            (own == variances)
            | ((own - variances).abs() <= rounding * variances + slack * mean.square().max())
        ).all()
        and ((found["log_likelihoods"] - gain).abs() <= rounding * (1 + gain.abs())).all()
    )


def require_agreement(verdicts: list[bool], drawn: bool, program: bool = False) -> None:
    """Refuse an export that differs at any step or, if it draws particles, at more than a few."""
    if verdicts.count(False) > int(_UNLUCKY * len(verdicts)) * drawn:
        reason = f"at step {verdicts.index(False)} of the example it differs from the filter itself"
        raise refusal(reason, program)


def _structure(fields: Iterable[Field], *first: Any) -> np.dtype:
    own = [(f.name, NUMPY[f.dtype], f.shape if math.prod(f.shape) else (1,)) for f in fields]
    return np.dtype([*first, *own], align=True)


class Library:
    """A project's code, built and loaded, with the structures of one filter."""

    def __init__(self, project: Project) -> None:
        source = project.files["filter.c"].replace('#include "filter.h"', project.files["filter.h"])
        try:
            self.code = build(source, "-O0").result()
        except BuildError as error:
            raise refusal(f"its code could not be checked, as {error}") from error
        state = _structure(project.carried.values(), ("random", "u8"), ("steps", "u8"))
        kinds = (
            state,
            _structure(project.spare, ("next", state)),
            _structure(project.reported.values()),
        )
        self.state, self.work, self.estimate = (np.zeros((), kind) for kind in kinds)
        self.code.filter_start(_address(self.state), ctypes.c_uint64(0))

    def step(self, y: np.ndarray, inputs: np.ndarray) -> int:
        """Take a step, and return its status."""
        return self.code.filter_step(
            *map(_address, (self.state, self.work, y, inputs, self.estimate))
        )


def _address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def check(project: Project, run: Run) -> None:
    """Raise an error unless a project gives what a run of its filter does."""
    library, steps, series, verdicts = Library(project), Steps(run), run.series, list[bool]()
    like = series.y

    def read(record: np.ndarray, fields: dict[Any, Field]) -> Columns:
        return {
            k: torch.from_numpy(record[f.name].copy())
            .to(like.device)
            .view(-1)[: math.prod(f.shape)]
            .view(1, *f.shape)
            for k, f in fields.items()
        }

    for t in range(len(like)):
        frame = series.frames[t]
        given = [value[:1] for value in (frame.y, *frame.inputs.values())]
        row = torch.cat([value.flatten().to(like) for value in given]).cpu().numpy()
        before = read(library.state, project.carried) if 0 < t < MOST_STEPS else {}
        if library.step(row, row[like.shape[2] :]):
            require_agreement(verdicts, any(project.draws))  # which would be the cause
            raise refusal(
                f"at step {t} of the example a check fails, which only Python can go on from"
            )
        if t < MOST_STEPS:
            noise = torch.from_numpy(library.work["noise"].copy())[None].to(like.device)
            with run.step.bound.checks.set_aside():
                exact = steps.take(before, given, Dealt(like.dtype, like.device, None, [noise]))
            verdicts.append(agrees(read(library.estimate, project.reported), exact))
    require_agreement(verdicts, any(project.draws))
