"""Drawing from the distributions that a model's functions return, with gradients."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..inspection.each_member import has_density
from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..inspection.vmap_adapter import Batchable
from ..numerics.collectives import in_python
from ..numerics.gradients import gradient_only
from ..numerics.internals import transformed
from ..numerics.randomness import Random
from ..numerics.tensors import assumed, choose, surely
from .function_cache import FunctionCache


def valid_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return a distribution's parameters, and whether they are valid. Logits may be infinite."""
    return values, ~values.isnan().any(1)


def law_parameters(
    cache: FunctionCache, function: UserFunction, x: Tensor, inputs: Given, step: int
) -> tuple[Tensor, Tensor | None]:
    """Return the parameters ``(B, N, n)`` of the laws that a function gives, and which are valid.

    The others are replaced by valid ones, since torch's samplers would raise errors.
    """
    rows, alive = cache.apply(function, valid_rows, x, inputs)
    if assumed(alive):
        return rows, None
    fault = f"{function.name} gave NaN, or parameters that its distribution does not allow."
    cache.checks.require(alive.any(1), step, fault)
    if surely(~alive):
        cache.checks.settle()
    spare = rows.detach().flatten(0, 1).index_select(0, alive.flatten().byte().argmax()[None])
    return choose(alive, rows, spare), alive


def draw(law: Distribution, shape: tuple[int, ...], random: Random) -> tuple[Tensor, Tensor | None]:
    """Return draws, reparameterised if possible; else with each independent part's score."""
    in_python("a distribution that can only be drawn from")
    with random.in_torch():
        draws = law.rsample(shape) if law.has_rsample else law.sample(shape)
    return draws.to(random.dtype), score_of(law, draws)


def score_of(law: Distribution, draws: Tensor) -> Tensor | None:
    """Return zeros with the gradient of the draws' log density, if they have none of their own."""
    if law.has_rsample or not (has_density(law) and (torch.is_grad_enabled() or transformed())):
        return None
    with Batchable():  # its own draws need no validation
        return gradient_only(law.log_prob(draws))
