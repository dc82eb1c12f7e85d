"""A user's function as a resampling scheme."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.randomness import Random
from ..numerics.tensors import is_at_hand

Choose = Callable[[Tensor, torch.Generator], Tensor]


@dataclass(frozen=True)
class UserScheme:
    """Calls ``choose(log_weights, generator)``, and checks the ancestors that it returns.

    Attributes:
        choose: The user's function.
        batched: Whether it takes all sequences at once. Otherwise it gets each alone, as ``(N,)``.
    """

    choose: Choose
    batched: bool

    def __call__(self, log_weights: Tensor, random: Random) -> Tensor:
        """Return ancestors ``(B, N)``, given normalised log weights of that shape."""
        with random.in_torch():
            if self.batched:
                return self._checked(log_weights, random.source)
            return torch.stack([self._checked(row, random.source) for row in log_weights])

    def _checked(self, log_weights: Tensor, generator: torch.Generator) -> Tensor:
        found, count = self.choose(log_weights.clone(), generator), log_weights.shape[-1]
        whole = isinstance(found, Tensor) and found.dtype in (torch.int32, torch.int64)
        if not (whole and found.shape == log_weights.shape):
            kind = (
                f"{found.dtype} of shape {tuple(found.shape)}"
                if isinstance(found, Tensor)
                else f"a {type(found).__name__}"
            )
            raise ValueError(
                "The resampling function must return the ancestors' indices, as an integer tensor "
                f"of shape {tuple(log_weights.shape)}. It returned {kind}."
            )
        ancestors = found.to(log_weights.device, torch.int64)
        if is_at_hand(ancestors):  # elsewhere, looking would wait for the device
            if ((ancestors < 0) | (ancestors >= count)).any():
                raise ValueError(
                    f"The resampling function returned an index outside 0 to {count - 1}."
                )
            if (log_weights.gather(-1, ancestors) == -math.inf).any():
                raise ValueError("The resampling function chose a particle of weight zero.")
        return ancestors
