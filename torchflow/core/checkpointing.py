"""Activation checkpointing: keep no graph for a stretch of steps, and run it again for gradients.

``torch.utils.checkpoint`` relies on saved-tensor hooks, which ``torch.func`` refuses, and it does
not restore a caller's generator.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..numerics.gradients import first_order_only, partial_gradients
from ..numerics.internals import trees
from ..numerics.precision import full_precision
from ..numerics.randomness import Random, fork_generator
from ..numerics.tensors import needing_gradients

Stretch = Callable[[Sequence[Tensor], Random, bool], tuple[Tensor, ...]]

_NO_SECOND = "Second derivatives need eager mode, without checkpoint_every."


def checkpoint(
    work: Callable[[Any, Random, bool], Any],
    arguments: Any,
    captured: Sequence[Tensor],
    random: Random,
) -> Any:
    """Return ``work(arguments, random, False)``, with no graph. ``backward`` calls it with True.

    Args:
        work: A function from one tree of tensors to another.
        arguments: The tree that it is given.
        captured: The other tensors that it reads, and that may need gradients.
        random: The source of noise, which is rewound for the second call.
    """
    if random.generator is None:
        random = replace(random, generator=fork_generator(random.device))
    given, form = trees.tree_flatten(arguments)
    forms = [form]  # and then that of the results

    def stretch(tensors: Sequence[Tensor], random: Random, again: bool) -> tuple[Tensor, ...]:
        results, own = trees.tree_flatten(work(trees.tree_unflatten(tensors, form), random, again))
        forms.append(own)
        return tuple(leaf.clone() for leaf in results)

    found = _Recomputed.apply(stretch, random, len(given), *given, *needing_gradients(captured))
    return trees.tree_unflatten(found, forms[1])


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stretch: Stretch, random: Random, count: int, *tensors: Tensor) -> Any:
        assert random.generator is not None
        ctx.stretch, ctx.random, ctx.seed = stretch, random, random.generator.get_state()
        ctx.count, ctx.sources = count, tensors[count:]
        ctx.save_for_backward(*tensors)  # so that a change in place is noticed
        return stretch(tensors[:count], random, False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        arguments = [t.detach().requires_grad_(t.is_floating_point()) for t in saved[: ctx.count]]
        with full_precision(ctx.random.device), torch.enable_grad():
            outputs = ctx.stretch(arguments, ctx.random.starting_at(ctx.seed), True)
            tensors = [*arguments, *ctx.sources]
            some = iter(
                partial_gradients(outputs, [t for t in tensors if t.requires_grad], cotangents)
            )
        found = [next(some) if tensor.requires_grad else None for tensor in tensors]
        return None, None, None, *first_order_only(found, [*saved, *cotangents], _NO_SECOND)
