"""A sampler of counts as a function of two normal numbers, so that it can be compiled."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...inspection.arguments import Callee
from ...inspection.each_member import one_draw
from ...inspection.packing import Given, Key
from ...inspection.user_function import UserFunction
from ...kernels.routes import is_small
from ...numerics.binomial import binomial
from ...numerics.tensors import has_values
from ..function_cache import FunctionCache

NOISE_SIZE = 2
_MANY = 2.0**50  # trials, of which a count is Poisson's to within rounding
_AS_BINOMIAL: dict[Any, Any] = {  # by the function and its number of arguments
    (torch.binomial, 2): lambda trials, chance: (trials, chance),
    (torch.poisson, 1): lambda rate: (torch.full_like(rate, _MANY), rate / _MANY),
    (torch.bernoulli, 1): lambda chance: (torch.ones_like(chance), chance),
}


class _Seeded(TorchFunctionMode):
    """While active, each binomial, Poisson or Bernoulli draw gets its own seed from the noise."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__()
        self.seed, self.draws = noise[0].double() + noise[1].double() * 2.0**-26, 0

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs or (op, len(args)) not in _AS_BINOMIAL:
            return op(*args, **(kwargs or {}))
        law = torch.broadcast_tensors(*(x.detach().double() for x in args))
        first, self.draws = self.draws, self.draws + law[0].numel()
        numbers = torch.arange(first, self.draws, dtype=torch.float64, device=self.seed.device)
        seeds = self.seed * (1 + numbers.view(law[0].shape) * 2.0**-20)
        trials, chance = _AS_BINOMIAL[op, len(args)](*law)
        return binomial(trials, chance, seeds).to(args[0].dtype)


def seeded_sampler(cache: FunctionCache, f: UserFunction) -> UserFunction | None:
    """Return a draw from the law that ``f`` returns, as a function of its parameters and noise.

    Return None if torch's own samplers must serve: for a large function, or for one that makes
    other kinds of draws or branches on its values.
    """
    if not (f.family and has_values(f.state) and is_small(f)):
        return None
    family = f.family
    example: Given = {Key.NOISE: f.state.new_ones(1, 1, NOISE_SIZE)}

    def sample(parameters: Tensor, noise: Tensor) -> Tensor:
        with _Seeded(noise) as seeded:
            found = one_draw(family.from_rows(parameters).sample)
        if not seeded.draws:
            raise ValueError("it draws no counts")
        return found.detach()

    call = Callee(f.name, sample, noise=True)
    try:
        sampler = cache.derived(f.name, "sampler", call, (f,), f.example, example)
    except ValueError:
        return None
    if not is_small(sampler):
        cache.functions.remove(sampler)
    return sampler if is_small(sampler) else None
