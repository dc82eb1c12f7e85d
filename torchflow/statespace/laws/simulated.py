"""The law of a simulator: a function of the state and of standard normal noise."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...inspection.degrees import LINEAR, degrees_of
from ...inspection.packing import Given, Key
from ...inspection.user_function import UserFunction
from ...kernels.routes import is_network
from ...numerics.randomness import Random
from ...spaces.base import Space
from ..function_cache import FunctionCache
from .additive import AdditiveLaw
from .base import Evaluate, Law, Prior, Push, Shape, next_points
from .distributions import gaussian
from .noise import Noise


class SimulatedLaw(Law):
    """value = f(x, noise), for ``size`` normal numbers. It has no density."""

    def __init__(self, cache: FunctionCache, f: UserFunction, size: int, space: Space) -> None:
        def call(noise: Tensor, given: Given) -> Tensor:
            return f(given[Key.LAW], given | {Key.NOISE: noise}).reshape(-1)

        self.cache, self.f, self.size, self.space, self.shape = cache, f, size, space, f.shape
        self.push = Push(call, (f,), f.state.new_zeros(size), {Key.LAW: f.state[None, None]})

    def prior(self, x: Any, inputs: Given, step: int, shape: Shape, random: Random | None) -> Prior:
        if random is None:
            return Prior.of_noise(self.size, x)
        given = inputs | {Key.NOISE: random.normal(*shape, self.size)}
        return Prior.at(*next_points(self.cache, self.f, self.space, x, given))

    def distribution(
        self, x: Any, inputs: Given, step: int, shape: Shape, evaluate: Evaluate
    ) -> tuple[Distribution, None]:
        return gaussian(x.new_zeros(()).expand(*shape, self.size), x.new_ones(1, 1, 1)), None

    def outcome(self, draws: Tensor, x: Any, inputs: Given, evaluate: Evaluate) -> Tensor:
        def simulate(x: Tensor, noise: Tensor, given: Given) -> Tensor:
            return self.f.outcome(x, given | {Key.NOISE: noise})

        return evaluate(simulate, [x, draws], inputs)

    def gaussian_form(self) -> Law:
        """A function that is linear in its noise, as an Euler step is, adds Gaussian noise."""
        f, cache = self.f, self.cache
        if not self.space.flat or is_network(f) or max(degrees_of(f, (), Key.NOISE)) > LINEAR:
            return self

        def at(noise: Tensor, x: Tensor, given: Given) -> Tensor:
            return f(x, given | {Key.NOISE: noise}).reshape(-1)

        def mean(x: Tensor, given: Given) -> Tensor:
            return at(x.new_zeros(self.size), x, given)

        def covariance(x: Tensor, given: Given) -> Tensor:
            root = torch.func.jacrev(at)(x.new_zeros(self.size), x, given)
            return root @ root.mT

        centre, spread = (
            cache.derived(f.name, call.__name__, call, (f,), f.state) for call in (mean, covariance)
        )
        noise = Noise(cache, "transition's noise", spread, centre.shape, self.space, False, None)
        return AdditiveLaw(cache, centre, noise, self.space)

    def noisy(self, size: int) -> Iterable[int]:
        return [k for k, degree in enumerate(degrees_of(self.f, (), Key.NOISE)) if degree >= LINEAR]
