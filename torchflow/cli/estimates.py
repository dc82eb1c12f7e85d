"""The file of estimates that ``torchflow fit`` writes, and ``--estimates`` reads."""

import json
import math
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..fitting.result import Fit
from ..statespace.swapping import assign, named_tensors

FORMAT = 1


def _plain(value: Any) -> Any:
    """Return nested lists with None for NaN, which JSON lacks."""
    if isinstance(value, list):
        return [*map(_plain, value)]
    return value if math.isfinite(value) else None


def as_json(fitted: Fit) -> str:
    """Return the file's text."""
    tables = {"estimates": fitted.estimates, "standard_errors": fitted.standard_errors}
    numbers = "log_likelihood", "log_likelihood_error", "aic"
    content = {
        "format": FORMAT,
        **{
            k: {name: _plain(v.tolist()) for name, v in table.items()}
            for k, table in tables.items()
        },
        **{name: _plain(getattr(fitted, name)) for name in numbers},
        "converged": fitted.converged,
        "warnings": fitted.warnings,
    }
    return json.dumps(content, indent=2) + "\n"


def load_estimates(path: Path, model: nn.Module) -> None:
    """Put a file's estimates into a model: all of them, or none."""
    try:
        content = json.loads(path.read_bytes())
        number = content["format"]
        given = dict(content["estimates"]) if number == FORMAT else {}
        values = {k: torch.tensor(v, dtype=torch.float64, device="cpu") for k, v in given.items()}
    except (ValueError, TypeError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a file of estimates from torchflow fit.") from error
    if number != FORMAT:
        raise ValueError(
            f"{path} has format {number}, and this release reads {FORMAT}. Upgrade torchflow."
        )
    known = named_tensors(model, once=False)
    for name, value in values.items():
        if name not in known or known[name].shape != value.shape:
            raise ValueError(
                f"{path} is for another model: this has no {name} of shape {tuple(value.shape)}."
            )
        if not value.isfinite().all():
            raise ValueError(f"{path} has an estimate of {name} that is not finite.")
    assign(model, values)
