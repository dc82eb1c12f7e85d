"""Coordinates on a manifold: the tangent at one point, the anchor.

A prior on a manifold is a Gaussian in the tangent at its mean. In those coordinates every update is
an ordinary one, and its weights need no correction. ``docs/method.md`` has the mathematics.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.collectives import take
from ..spaces.base import Space
from ..spaces.tangents import shifted
from .function_cache import FunctionCache
from .laws.base import Law, Prior, Push


class Chart(Law):
    """Pushes a tangent at ``Key.ANCHOR`` to a state, as a simulator pushes its noise."""

    push: Push

    def __init__(self, cache: FunctionCache, space: Space, state: Tensor) -> None:
        def call(tangent: Tensor, given: Given) -> Tensor:
            return space.reached(given[Key.ANCHOR], tangent)

        self.cache, self.space = cache, space
        self.push = Push(
            call, (space,), state.new_zeros(space.dimension), {Key.ANCHOR: state[None, None]}
        )

    def of(self, prior: Prior) -> Prior:
        """Return a prior about a point as the law of the tangent there."""
        zero = prior.mean.new_zeros(1, 1, self.space.dimension)
        return Prior(zero, prior.factor, prior.alive, prior.dof, {Key.ANCHOR: prior.mean})

    def before(self, function: UserFunction, purpose: str, more: Given) -> UserFunction:
        """Return a function of the state, which is given ``more``, as one of the tangent."""
        space, push = self.space, self.push
        return self.cache.derived(
            function.name,
            (purpose, Chart),
            lambda tangent, given: function(push.call(tangent, given), given),
            (function, space),
            push.noise,
            push.given | more,
        )

    def around(self, f: UserFunction) -> UserFunction:
        """Return dynamics as a function from the tangent to that at ``Key.ORIGIN``.

        Any entries of f's argument after the state, such as a simulator's noise, stay as they are.
        """
        space, push = self.space, self.push

        def call(both: Tensor, given: Given) -> Tensor:
            state = push.call(both[: space.dimension], given)
            moved = f(torch.cat([state, both[space.dimension :]]), given).reshape(-1)
            return space.difference(moved, given[Key.ORIGIN])

        example = torch.cat([push.noise, f.state[space.size :]])
        more = push.given | {Key.ORIGIN: push.given[Key.ANCHOR]}
        return self.cache.derived(f.name, Chart, call, (f, space), example, more)


@dataclass(frozen=True)
class ChartedMarginals:
    """``Marginals`` that work on tangents at ``anchors (B, N, size)``, given and giving points."""

    marginals: Callable[..., list[Tensor]]
    space: Space
    anchors: Tensor

    def __call__(self, states: Tensor, sources: Tensor | None = None) -> list[Tensor]:
        anchors = self.anchors.expand_as(states)
        anchors = anchors if sources is None else take(anchors, sources)
        tangents, roots, gain = self.marginals(self.space.difference(states, anchors), sources)
        if roots.shape[-1] == self.space.dimension:  # they are no longer plain numbers alone
            return [*shifted(self.space, anchors, tangents, roots), gain]
        return [self.space.retract(anchors, tangents), roots, gain]
