"""A batch of distributions whose own methods serve one member at a time.

A user's distribution is written for one state: given all the particles' states at once, its
``x.sum()`` would add them all up. Some of torch's own hold tensors that would broadcast wrongly.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions.relaxed_categorical import ExpRelaxedCategorical

from ..numerics.errors import first_line, pass_on_memory_error
from .vmap_adapter import Batchable

_METHODS = "sample", "rsample", "log_prob", "icdf", "_call", "_inverse"
_EMPTY = {torch.empty, torch.empty_like, Tensor.new, Tensor.new_empty}


def broadcasts(part: Any) -> bool:
    """Return whether a distribution or transform is known to work on a batch of its tensors."""
    if isinstance(part, list | tuple):
        return all(map(broadcasts, part))
    if not isinstance(part, D.Distribution | D.Transform):
        return True
    if isinstance(part, ExpRelaxedCategorical | D.CumulativeDistributionTransform):
        return False
    if isinstance(getattr(part, "component_distribution", None), D.LowRankMultivariateNormal):
        return False
    homes = [getattr(getattr(type(part), name, D.Normal), "__module__", "") for name in _METHODS]
    known = all(str(home).startswith("torch.") for home in homes)
    return (known or "serves_batches" in vars(type(part))) and broadcasts([*vars(part).values()])


def has_density(law: D.Distribution) -> bool:
    """Return whether a distribution defines ``log_prob``."""
    law = law.skeleton if isinstance(law, EachMember) else law
    if type(law).log_prob in (D.Independent.log_prob, D.TransformedDistribution.log_prob):
        return has_density(law.base_dist)  # type: ignore[attr-defined]
    return type(law).log_prob is not D.Distribution.log_prob


def one_draw(method: Callable[..., Tensor]) -> Tensor:
    """Call a distribution's ``sample`` or ``rsample``, which may take no ``sample_shape``."""
    return method(torch.Size()) if inspect.signature(method).parameters else method()


class _Adapter(Batchable):
    """Also gives each member its own empty tensors, which torch's samplers fill in place."""

    def __init__(self, member: Tensor) -> None:
        super().__init__()
        self.member = member

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = super().__torch_function__(op, types, args, kwargs)
        return found + self.member.to(found) if op in _EMPTY else found


class EachMember(D.Distribution):
    """The members of a family that have these tensors, which are led by the axes ``leading``."""

    def __init__(self, family: Any, tensors: Sequence[Tensor], leading: Sequence[int]) -> None:
        self.family, self.tensors = family, list(tensors)
        shape = torch.Size((*leading, *self.skeleton.batch_shape))
        super().__init__(shape, self.skeleton.event_shape, validate_args=False)

    @property
    def skeleton(self) -> D.Distribution:
        """A member without values, which tells the type and the shapes."""
        return self.family.skeleton

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        return self.skeleton.has_rsample

    def apply(self, work: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """Return ``work(member, *values)`` for each member. The values' leading axes broadcast."""
        leading = self.batch_shape[: len(self.batch_shape) - len(self.skeleton.batch_shape)]
        count, rank, own = math.prod(leading), len(leading), len(self.tensors)
        rows = [
            t.expand(*leading, *t.shape[rank:]).reshape(count, *t.shape[rank:])
            for t in (*self.tensors, *values)
        ]

        def one(*row: Tensor) -> Tensor:
            return work(self.family.member(row[:own]), *row[own : len(rows)])

        def adapted(*row: Tensor) -> Tensor:
            with _Adapter(row[-1]) as adapter:
                found = one(*row)
            return adapter.marked(found, None) if found.is_floating_point() else found

        counter = torch.zeros(count, device=rows[0].device if rows else "cpu")
        try:
            found = torch.vmap(adapted, randomness="different")(*rows, counter)
        except NotImplementedError:
            raise
        except RuntimeError as error:
            pass_on_memory_error(error)
            found = torch.stack([one(*row) for row in zip(*rows, counter, strict=True)])
            warnings.warn(
                f"{type(self.skeleton).__name__} runs slowly, one particle at a time, since "
                f"torch.vmap refuses it: {first_line(error)[:150]}",
                stacklevel=2,
            )
        return found.reshape(*leading, *found.shape[1:])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.apply(lambda member: one_draw(member.sample)).detach()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.apply(lambda member: one_draw(member.rsample))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.apply(lambda member, value: member.log_prob(value), value)

    @property
    def mean(self) -> Tensor:
        return self.apply(lambda member: member.mean)

    @property
    def variance(self) -> Tensor:
        return self.apply(lambda member: member.variance)
