"""A model's start as a function of its named tensors, for each sequence or particle."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..inspection.family import Family, take_apart
from ..inspection.vmap_adapter import Batchable
from ..numerics.errors import SequenceError, first_line, pass_on_memory_error
from ..numerics.tensors import choose
from .constants import Constants
from .conversion import to_tensor
from .covariances import root_of
from .laws.distributions import is_gaussian
from .laws.parametric import gaussian_prior
from .laws.start import GaussianStart, ParametricStart, Start
from .swapping import Swapper, Values


class VaryingStart:
    """Makes the start for values ``(B, N, ...)``. A ``ValueError`` says why a model has none.

    Args:
        swapper: Holds the model.
        start: The model's start as it is now.
        example: Values of the tensors that vary, without leading axes.

    Attributes:
        varies: Whether the start depends on those tensors at all.
        drawn: Whether it is not Gaussian, so that particles are drawn from it.
    """

    def __init__(self, swapper: Swapper, start: Start, example: Values) -> None:
        self.swapper, self.state, self.space = swapper, start.state, start.space
        self.cache = start.cache
        self.family: Family | None = None
        try:
            parts = self._parts({k: torch.stack([v, v])[:, None] for k, v in example.items()})
        except RuntimeError as error:
            pass_on_memory_error(error)
            raise ValueError(f"the start cannot run under vmap: {first_line(error)}") from error
        self.varies = any(part.stride(0) for part in parts)  # vmap only expands what is shared
        self.drawn = self.family is not None and not (
            is_gaussian(self.family.skeleton) and self.space.flat
        )

    def __call__(self, values: Values) -> Start:
        """Return the start. Sequences beyond the model's own batch repeat it."""
        parts = self._parts(values)
        shape = parts[0].shape[:2]
        if self.family and self.drawn:
            rows = torch.cat([part.to(self.state).reshape(*shape, -1) for part in parts], 2)
            return ParametricStart(
                self.cache, self.space, self.family, Constants([rows]), self.state
            )
        if self.family:
            prior = gaussian_prior(self.family.batched(parts, shape), shape)
            mean, factor, valid = (
                prior.mean,
                prior.factor,
                prior.factor.isfinite().flatten(2).all(2),
            )
        else:
            size = self.space.dimension or len(self.state)
            root, valid = root_of(parts[1].flatten(0, 1), size, False)
            matrices = root if root.ndim == 3 else root.diag_embed()
            mean, factor, valid = parts[0], matrices.unflatten(0, shape), valid.view(shape)
        mean = mean if self.space.flat else self.space.canonical(mean)
        valid = valid & mean.isfinite().all(2)
        if not (usable := valid.any(1)).all():
            raise SequenceError("The start is not a Gaussian.", int((~usable).nonzero()[0]))
        alive = valid if shape[1] > 1 else None
        constants = (
            Constants([choose(valid, mean, self.state)]),
            Constants([factor.nan_to_num(0, 0, 0)]),
        )
        return GaussianStart(self.cache, self.space, *constants, alive=alive)

    def _parts(self, values: Values) -> list[Tensor]:
        """Return the start's mean and covariance, or its law's tensors, ``(B, N, ...)``."""

        def one(own: Values, sequence: Tensor) -> list[Tensor]:
            with Batchable():
                return self.swapper.run(own, lambda: self._read(sequence))

        batch = len(next(iter(values.values())))
        sequences = torch.arange(batch, device=self.state.device)
        return torch.vmap(torch.vmap(one, (0, None)))(values, sequences)

    def _read(self, sequence: Tensor) -> list[Tensor]:
        model: Any = self.swapper.model

        def own(each: Tensor) -> Tensor:
            return each.index_select(0, sequence[None] % len(each))[0] if len(each) > 1 else each[0]

        if (mean := getattr(model, "initial_mean", None)) is not None:
            spread = model.initial_cov() if callable(model.initial_cov) else model.initial_cov
            spread = to_tensor("initial_cov", spread, self.state).clone()
            return [
                own(mean.reshape(-1, len(self.state))),
                own(spread) if spread.ndim > 2 else spread,
            ]
        law = model.initial() if callable(model.initial) else model.initial
        if not isinstance(law, Distribution) or len(take_apart(law)[0].shape) > 1:
            raise ValueError(
                "the start is made of particles, or is a distribution for each sequence"
            )
        self.family, tensors = take_apart(law)
        return [t.to(self.state if t.is_floating_point() else self.state.device) for t in tensors]
