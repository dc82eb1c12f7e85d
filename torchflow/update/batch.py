"""The updates of all particles, and how a function is run on them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inspection.user_function import UserFunction
from ..kernels import Kernel, Runner
from ..kernels.routes import is_small
from ..numerics.collectives import take
from ..spaces.base import Space
from .whitened import Fields, Update


@dataclass
class Sample:
    """One weighted state for each of a batch's P rows.

    Attributes:
        states: Shape ``(P, d)``.
        log_weights: Shape ``(P,)``. The weight's mean is the row's evidence; -inf if h failed.
        diagnostics: Counts for each row.
        path: If asked for, the pseudo-times, states and log weights after every step.
    """

    states: Tensor
    log_weights: Tensor
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    path: tuple[Tensor, Tensor, Tensor] | None = None

    @classmethod
    def joined(cls, parts: "list[Sample]") -> "Sample":
        """Return the samples of consecutive batches of rows as one."""
        return cls(
            torch.cat([part.states for part in parts]),
            torch.cat([part.log_weights for part in parts]),
            {k: torch.cat([part.diagnostics[k] for part in parts]) for k in parts[0].diagnostics},
        )


def as_rows(field: Tensor, shape: tuple[int, int]) -> Tensor:
    """Merge the two leading axes into one of length P, or of 1 if both are shared."""
    batch, count, *rest = field.shape
    if batch == count == 1:
        return field.squeeze(0)
    return (field if (batch, count) == shape else field.expand(*shape, *rest)).flatten(0, 1)


class Pushforward(NamedTuple):
    """The state as a function of noise and the update's inputs, and states for where it fails."""

    function: UserFunction
    refuge: Tensor


def _pushed(update: Update, z: Tensor) -> tuple[Tensor, Tensor]:
    return update.pushed(z)


@dataclass(frozen=True)
class UpdateBatch:
    """The updates of B sequences with N particles each.

    Every field has two leading axes, of length 1 where it is shared. Proposals see the updates as
    P = B N rows.

    Attributes:
        space: The space that the observation function's values are in.
        kind: What the observation function's value means.
        push: If the updates are of a simulator's noise, what makes states of it.
        drawn: Whether each prior is a point, so that there is nothing to propose.
        frame: The step's data as the user gave them, for a proposal that reads them itself.
    """

    fields: Fields
    shape: tuple[int, int]
    observation: UserFunction
    space: Space
    runner: Runner
    kind: type[Update] = Update
    push: Pushforward | None = None
    drawn: bool = False
    frame: Any = None

    @property
    def count(self) -> int:
        """The number of rows, P."""
        return self.shape[0] * self.shape[1]

    @property
    def dimension(self) -> int:
        """The size of what is proposed, d: the state, or the noise that makes it."""
        return self.fields.mean.shape[-1]

    @property
    def linear(self) -> bool:
        """Whether the posterior is exactly Gaussian."""
        return self.kind is Update and not self.space.curved and self.observation.linear

    @property
    def fused(self) -> bool:
        """Whether the observation function is compiled into the loops that use it."""
        return self.runner.compiled and is_small(self.observation)

    @cached_property
    @torch.enable_grad()  # the first use may be under no_grad, and later ones not
    def rows(self) -> Fields:
        """The fields with one leading axis, of length P or 1."""
        return Fields._make([as_rows(field, self.shape) for field in self.fields])

    def map(
        self,
        function: Callable[..., tuple[Tensor, ...]],
        *arguments: Tensor,
        order: int = 1,
        arbitrary: int = 0,
        **options: Hashable,
    ) -> tuple[Tensor, ...]:
        """Return ``function(update, *arguments, **options)``, eagerly or compiled.

        Args:
            function: A module-level function that treats each row alike. Compiled code is kept
                under it.
            arguments: Tensors of P rows, or of one that is shared.
            order: The highest derivative that it takes, which sets how many rows fit in memory.
            arbitrary: How many outputs, at the end, are not unique, as eigenvectors are not.
            options: Constants. Each new value compiles again.
        """
        kernel, count = self._kernel(function, order, arbitrary, options), self.count
        outputs = self.runner(kernel, *self.rows, *arguments)
        return tuple([o if o.shape[0] == count else o.expand(count, *o.shape[1:]) for o in outputs])

    def repeat(
        self,
        function: Callable[..., tuple[Tensor, ...]],
        fixed: tuple[Tensor, ...],
        carried: tuple[Tensor, ...],
        order: int,
        arbitrary: int,
    ) -> tuple[Tensor, ...] | None:
        """Return ``carried`` once each row is done, or None if one compiled call cannot do it.

        ``function(update, *fixed, *carried)`` returns which rows are to go on, then ``carried``.
        """
        kernel = replace(self._kernel(function, order, arbitrary, {}), carried=len(carried))
        return self.runner.repeat(kernel, *self.rows, *fixed, *carried)

    def _kernel(self, function: Any, order: int, arbitrary: int, options: dict[str, Any]) -> Kernel:
        split, observation, space = len(self.fields), self.observation, self.space

        def work(*tensors: Tensor) -> tuple[Tensor, ...]:
            update = self.kind(Fields(*tensors[:split]), observation, space)
            return function(update, *tensors[split:], **options)

        key = (
            function,
            self.kind,
            bool(observation.kinks),
            observation.edged,
            space,
            tuple(options.items()),
        )
        d = self.dimension
        m = observation.width if self.kind is Update else d
        products = d * m * (d + min(m, d)) if order else d * d + m
        footprint = 8 * (m + d, d * (m + d), d * d * min(m, d + 1))[order]
        return Kernel(work, key, observation, products, footprint, arbitrary)

    def states_of(self, proposed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states that ``push`` makes of proposed noise, and where it works."""
        assert self.push is not None
        pushing = replace(self, observation=self.push.function)
        vars(pushing)["rows"] = self.rows
        states, works = pushing.map(_pushed, proposed, order=0)
        return states, works

    def subset(self, rows: Tensor) -> "UpdateBatch":
        """Return the listed rows, as one sequence."""
        picked = [f if len(f) == 1 else f.index_select(0, rows) for f in self.rows]
        fields, observation = Fields(*[f[None] for f in picked]), self.observation.uneven()
        batch = replace(self, fields=fields, shape=(1, len(rows)), observation=observation)
        vars(batch)["rows"] = Fields(*picked)
        return batch

    def resampled(self, ancestors: Tensor) -> "UpdateBatch":
        """Return the updates of the particles ``ancestors (B, N)``."""
        fields = [
            f if f.shape[1] == 1 else take(f.expand(*self.shape, *f.shape[2:]), ancestors)
            for f in self.fields
        ]
        return replace(self, fields=Fields(*fields))

    def with_fields(self, **changes: Tensor) -> "UpdateBatch":
        """Return the batch with some fields replaced."""
        return replace(self, fields=self.fields._replace(**changes))
