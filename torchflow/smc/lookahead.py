"""The auxiliary particle filter's first stage: favour ancestors that explain the observation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..numerics.weights import normalise
from ..statespace.bound_model import PreparedUpdate
from ..update.linear import approximate_evidence, is_rough

# Shares of ancestors that are chosen by weight alone, in case the estimate misleads.
_PLAIN_SHARE, _PLAIN_SHARE_IF_ROUGH = 0.03, 0.3
_DRAWS = 4  # from dynamics that can only be simulated


def _estimate(prepared: PreparedUpdate) -> Tensor:
    evidence = approximate_evidence(prepared.problem)
    return evidence if prepared.log_weights is None else evidence + prepared.log_weights


@torch.no_grad()
def lookahead_chances(log_weights: Tensor, prepare_update: Callable[[], PreparedUpdate]) -> Tensor:
    """Return each particle's log chance of being an ancestor, given a way to prepare its update."""
    prepared = prepare_update()
    evidence = _estimate(prepared)
    share = _PLAIN_SHARE_IF_ROUGH if is_rough(prepared.problem) else _PLAIN_SHARE
    for _ in range(_DRAWS - 1 if prepared.problem.drawn else 0):
        evidence = torch.logaddexp(evidence, _estimate(prepare_update()))
    guided = normalise(log_weights + evidence)[0]
    parts = guided + math.log1p(-share), log_weights + math.log(share)
    return torch.logaddexp(*parts).detach()  # no_grad alone lets forward mode through
