"""The matrices of a linear Gaussian model, read from its functions for many steps at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inspection.degrees import LINEAR, degrees_of
from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..numerics.gradients import partial_gradients
from ..numerics.internals import saving_plainly
from ..numerics.randomness import Random
from ..numerics.tensors import needing_gradients
from .covariances import root_of
from .inputs import Inputs
from .laws.base import Law
from .laws.noise import flat_shape
from .linearity import is_linear_gaussian


class Linear(NamedTuple):
    """value = slope @ x + offset + N(0, noise). Each is led by ``(T or 1, B or 1)``.

    Attributes:
        noise: Variances, or a matrix.
        least: Each entry's variance given the entries before it; NaN if the noise is not valid.
    """

    slope: Tensor
    offset: Tensor
    noise: Tensor
    least: Tensor

    @property
    def covariance(self) -> Tensor:
        """The noise as a matrix."""
        return self.noise.diag_embed() if self.noise.ndim == 3 else self.noise


def has_linear_sensor(bound: Any) -> bool:
    """Return whether y is a linear function of the state, plus noise that ignores the state."""
    law, states = bound.submodels[0].observation, range(bound.size)
    plain = all(space.flat and not space.curved for space in (bound.space, law.space))
    if bound.modes or not (plain and law.noise) or max(degrees_of(law.f, states)) > LINEAR:
        return False
    return not law.noise.function or max(degrees_of(law.noise.function, states)) < LINEAR


def has_matrices(bound: Any) -> bool:
    """Return whether the Kalman filter on covariances is exact for a bound model."""
    if not (has_linear_sensor(bound) and is_linear_gaussian(bound)):
        return False
    return not (bound.start.diffuse or bound.sensor.exact)


class Matrices:
    """Reads a linear Gaussian law. What is the same for all steps or sequences is read once."""

    def __init__(self, law: Law) -> None:
        self.law = law
        functions: Any = (law.f, law.noise.function) if law.noise else law.gaussian_functions()
        self.f: UserFunction = functions[0]
        self.covariance: UserFunction | None = functions[1]
        self.shared: dict[Any, list[list[bool]]] = {}

    def __call__(self, inputs: Inputs) -> Linear:
        """Return the law at the steps that some inputs are for."""
        functions = [f for f in (self.f, self.covariance) if f]
        keys = {slot.key for f in functions for slot in f.layout.packed + f.layout.apart}
        given = {key: value[:, :, 0] for key, value in inputs.items() if key in keys}
        varying = tuple(any(v.shape[axis] > 1 for v in given.values()) for axis in (0, 1))
        with saving_plainly():
            if varying not in self.shared:  # vmap only expands what depends on none of its inputs
                with torch.no_grad():
                    tried = self._mapped(
                        {k: v[:2, :2] for k, v in given.items()}, [[False] * 3] * 2
                    )
                self.shared[varying] = [[not x.stride(axis) for x in tried] for axis in (0, 1)]
            slope, offset, noise = self._mapped(given, self.shared[varying])
        if self.covariance:
            width = offset.shape[2]
            noise = noise.reshape(*noise.shape[:2], *flat_shape(noise.shape[2:], self.law.shape))
            root, valid = root_of(noise.detach().flatten(0, 1), width, False)
            root = torch.where(valid.view(-1, *[1] * (root.ndim - 1)), root, torch.nan)
            root = root.unflatten(0, noise.shape[:2])
            noise = (
                noise
                if noise.ndim == 4
                else noise.reshape(*noise.shape[:2], -1).expand(-1, -1, width)
            )
        else:
            root = self.law.noise.root(None, {}, 0)
            noise = root.square() if root.ndim == 3 else root @ root.mT
        least = (root if root.ndim == 3 else root.diagonal(0, 2, 3)).detach().square()
        return Linear(slope, offset, noise, least)

    def filled(self, slope: Tensor, inputs: Inputs) -> Tensor:
        """Return which entries ``(d, d)`` of some slopes are not zero, or have a derivative."""
        found = slope.detach() != 0
        if slope.requires_grad and (
            sources := needing_gradients([*self.f.wholes(), *inputs.values()])
        ):
            seed, random = torch.zeros_like(slope, requires_grad=True), Random.private(slope)
            pulled = partial_gradients([slope], sources, [seed], create_graph=True)
            moved = [g for g in pulled if g is not None and g.requires_grad]
            directions = [random.normal(*g.shape).to(g) for g in moved]
            (pushed,) = partial_gradients(moved, [seed], directions)
            found |= True if pushed is None else pushed != 0
        return found.any(1).any(0)

    def _one(self, given: Given) -> tuple[Tensor, ...]:
        def value(x: Tensor) -> tuple[Tensor, Tensor]:
            return (flat := self.f(x, given).reshape(-1)), flat

        origin = torch.zeros_like(self.f.state)
        slope, offset = torch.func.jacrev(value, has_aux=True)(origin)
        return slope, offset, self.covariance(self.f.state, given) if self.covariance else origin

    def _mapped(self, given: Given, shared: list[list[bool]]) -> tuple[Tensor, ...]:
        def over(work: Callable[[Given], Any], axis: int) -> Callable[[Given], Any]:
            def mapped(given: Given) -> Any:
                axes = {key: 0 if len(value) > 1 else None for key, value in given.items()}
                given = {key: v if len(v) > 1 else v[0] for key, v in given.items()}
                if 0 not in axes.values():
                    return tuple(x[None] for x in work(given))
                alike: dict[int, Tensor] = {}  # vmap refuses an out_dim of None inside another vmap

                def each(given: Given) -> dict[int, Tensor]:
                    found = dict(enumerate(work(given)))
                    alike.update({k: found.pop(k)[None] for k in [*found] if shared[axis][k]})
                    return found | {-1: self.f.state}

                found = torch.vmap(each, (axes,))(given) | alike
                return tuple(found[k] for k in range(3))

            return mapped

        return over(over(self._one, 1), 0)(given)
