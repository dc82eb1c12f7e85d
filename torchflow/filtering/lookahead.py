"""The auxiliary particle filter's first stage: favour ancestors that explain the observation."""

import math

import torch
from torch import Tensor

from ..numerics.weights import normalise
from ..statespace.bound_model import Posed
from ..update.linear import approximate_evidence

_PLAIN_SHARE = 0.03  # of ancestors are chosen by weight alone, in case the estimate misleads


@torch.no_grad()
def lookahead_chances(log_weights: Tensor, posed: Posed) -> Tensor:
    """Return each particle's log chance of being an ancestor, given its posed update."""
    evidence = approximate_evidence(posed.problem)
    if posed.log_weights is not None:
        evidence = evidence + posed.log_weights
    guided = normalise(log_weights + evidence)[0]
    parts = guided + math.log1p(-_PLAIN_SHARE), log_weights + math.log(_PLAIN_SHARE)
    return torch.logaddexp(*parts).detach()  # no_grad alone lets forward mode through
