"""Draws of whole states, for a caller who did not ask that particles carry Gaussians."""

import math
from typing import Any, TypeVar

import torch

from ..core.result import FilterResult
from ..core.state import FilterState
from ..numerics.randomness import private_generator
from ..statespace.cloud import Cloud

Found = TypeVar("Found", FilterState, FilterResult)


def with_whole_states(found: Found, count: int, generator: torch.Generator | None) -> Found:
    """Return a state or a result whose particles are a weighted sample of the whole state.

    The filter's own Gaussians stay with it, and the next step goes on from those. A lone Gaussian
    gives ``count`` draws. Their noise follows from the seed and the step, and uses up none.
    """
    state: Any = found if isinstance(found, FilterState) else found.state
    if state is None or state.roots is None:
        return found
    if isinstance(found, FilterState):
        return found.showing(_drawn(found, state, count, generator))
    last, history = _drawn(state, state, count, generator), {}
    if found.particles is not None:
        history = _drawn(found, state, count, generator)
        history["particles"] = torch.cat([history["particles"][:-1], last["particles"][None]])
    return found.showing(history, state=state.showing(last))


def _drawn(found: Any, state: FilterState, count: int, generator: Any) -> dict[str, Any]:
    """Return what takes the place of the tensors that describe a state's or a history's cloud."""
    means, roots, is_state = found.particles, found.roots, found is state
    shown: dict[str, Any] = {"roots": None, **({"marginalised": ()} if is_state else {})}
    if lone := means.shape[-2] == 1:
        shape = *means.shape[:-2], count
        means, numbers = means.expand(*shape, -1), torch.arange(count, device=means.device)
        shown["log_weights"] = means.new_full(shape, -math.log(count))
        shown["ancestors"] = None if found.ancestors is None else numbers.expand(shape)
        shown |= dict.fromkeys(("founders", "influences") * is_state)
    seed = (generator or torch.default_generator).initial_seed()
    source = private_generator(means, hash((seed, state.step, is_state)) % 2**32)
    options = {"generator": source, "device": means.device, "dtype": torch.float32}
    noise = torch.randn(*means.shape[:-1], roots.shape[-1], **options).to(means)
    offsets = noise @ roots[..., 0, :, :].mT if lone else (roots * noise[..., None, :]).sum(-1)
    moved = Cloud(means, None, roots, state.marginalised).moved(means, offsets, state.space)
    return shown | {"particles": state.space.canonical(moved)}
