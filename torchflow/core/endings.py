"""What is reported of sequences that end before their batch does."""

import torch
from torch import Tensor

from ..numerics.tensors import Columns, choose
from ..observers.cloud import HISTORY
from ..statespace.episodes import held

ESTIMATES = "mean", "covariance", "mode_probabilities", "ess"
_ALREADY = *HISTORY, "log_likelihoods", "innovation", "innovation_cov", "log_likelihood_error"


def at_their_ends(
    report: Columns, columns: Columns, ended: Tensor, before: Columns
) -> tuple[Columns, Columns]:
    """Return each sequence's last report, and the columns with its estimates held from then on.

    Diagnostics are zero past a sequence's end.

    Args:
        report: That of the batch's last step.
        columns: Those of all steps, ``(T, B, ...)``.
        ended: Which rows lie past their sequence's end, shape ``(T, B, 1)``.
        before: The report before the first step, which stands for a sequence without rows.
    """
    report, columns = dict(report), dict(columns)
    for name, column in columns.items():
        if name in HISTORY:
            continue
        kept = held(column, ended)
        if before.get(name) is not None:
            kept = choose(ended[:1, :, 0], before[name][None], kept)
        if name in report:
            report[name] = kept[-1].clone()
        if name in ESTIMATES:
            columns[name] = kept
        elif name not in _ALREADY:
            columns[name] = choose(ended[..., 0], torch.zeros_like(column), column)
    return report, columns
