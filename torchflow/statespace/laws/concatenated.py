"""A state that is made of several independent blocks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution


class Concatenated(Distribution):
    """The law of one vector whose blocks are independent, each flattened and laid end to end.

    It joins a recurrent cell's memory to latents of any kind, as in
    ``Concatenated(memory, OneHotCategoricalStraightThrough(logits=logits))``.

    Args:
        parts: Each is a distribution that has ``rsample``; or a tensor, which has no noise and adds
            nothing to the density. They stay at hand as the tuple ``parts``.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = serves_batches = True

    def __init__(self, *parts: Distribution | Tensor) -> None:
        for part in parts:
            if not (isinstance(part, Tensor) or getattr(part, "has_rsample", False)):
                raise TypeError(
                    f"Concatenated takes tensors and distributions with rsample, but not a "
                    f"{type(part).__name__}. For categories, use OneHotCategoricalStraightThrough."
                )
        self.parts, self.sizes = parts, tuple(_shape(part).numel() for part in parts)
        super().__init__(torch.Size(), torch.Size([sum(self.sizes)]), validate_args=False)

    @property
    def random_parts(self) -> list[Distribution]:
        """The parts that are distributions."""
        return [part for part in self.parts if isinstance(part, Distribution)]

    def joined(self, value_of: Callable[[Any], Tensor], constant: Any = lambda x: x) -> Tensor:
        """Return a vector, of a function of each distribution and another of each tensor."""
        pieces = [constant(p) if isinstance(p, Tensor) else value_of(p) for p in self.parts]
        return torch.cat([piece.reshape(*self.batch_shape, -1) for piece in pieces], -1)

    def log_density(self, value: Tensor, density: Callable[[Any, Tensor], Tensor]) -> Tensor:
        """Return the sum, over the distributions, of ``density(part, its entries)``."""
        leading = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        terms = [
            density(part, piece.reshape(*value.shape[:-1], *_shape(part)[len(self.batch_shape) :]))
            for part, piece in zip(self.parts, value.split(self.sizes, -1), strict=True)
            if not isinstance(part, Tensor)
        ]
        first, *rest = [x.reshape(*leading, -1).sum(-1) for x in terms] or [
            value.new_zeros(leading)
        ]
        return sum(rest, first)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if sample_shape:
            draws = [self.rsample() for _ in range(torch.Size(sample_shape).numel())]
            return torch.stack(draws).unflatten(0, sample_shape)
        return self.joined(lambda part: part.rsample())

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density(value, lambda part, piece: part.log_prob(piece))

    @property
    def mean(self) -> Tensor:
        return self.joined(lambda part: part.mean)

    @property
    def variance(self) -> Tensor:
        return self.joined(lambda part: part.variance, torch.zeros_like)


def _shape(part: Distribution | Tensor) -> torch.Size:
    return part.shape if isinstance(part, Tensor) else part.batch_shape + part.event_shape


Concatenated.__module__ = "torchflow"
