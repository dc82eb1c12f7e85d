"""The law of the first state: a Gaussian, any distribution, or the caller's own particles."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from ..inspection.each_member import broadcasts
from ..inspection.family import as_row, split_batch, take_apart
from ..inspection.packing import Given
from ..numerics.internals import base_of, registries, transformed
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import has_values
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from .conversion import to_tensor
from .covariances import as_matrix, factorise
from .distributions import from_noise, is_gaussian, noise_shape, unwrapped
from .drawing import draw
from .dynamics import TransitionModel
from .model_spaces import named_space, require_points, require_tangent, space_of
from .priors import Prior, Push, gaussian_prior


class StoredDistribution(nn.Module):
    """A module that holds a distribution's tensors. Calling it returns the distribution."""

    def __init__(self, law: Distribution) -> None:
        super().__init__()
        self.family, tensors = take_apart(law)
        self.held, self.names = nn.ModuleList(self.family.modules), list[str]()
        for (name, *_), tensor in zip(self.family.kinds, tensors, strict=True):
            name = f"{name}_{len(self.names)}" if hasattr(self, name) else name
            self.names.append(name)
            whole = tensor if base_of(tensor) is None else base_of(tensor)  # torch makes views
            same = (whole.shape, whole.stride()) == (tensor.shape, tensor.stride())
            if isinstance(whole, nn.Parameter) and same:
                self.register_parameter(name, whole)
            else:
                self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())

    def forward(self) -> Distribution:
        return self.family.member([getattr(self, name) for name in self.names])


class InitialState(TransitionModel):
    """A first state whose prior is known before the run.

    Attributes:
        state: An example of the state, and ``space`` the space that it is in.
        sizes: How many sequences and particles it is for; None for any number.
        law: The distribution that the user gave for it, if any.
        diagonal: Whether the user gave variances, and not a matrix, as ``initial_cov``.
        covariances: That ``initial_cov``, or each sequence's.
    """

    law: Distribution | None = None
    space: Space = EUCLIDEAN
    diagonal = False
    covariances: Sequence[Tensor] = ()

    def __init__(self, name: str, fixed: Prior, state: Tensor, count: int | None = None) -> None:
        self.name, self.fixed, self.state = name, fixed, state.detach()
        self.tensors = [self.state, fixed.mean, fixed.factor, *fixed.given.values()]
        batch = max(map(len, self.tensors[1:]))
        self.sizes, self.drawn = (None if batch == 1 else batch, count), fixed.drawn

    @property
    def structure(self) -> Hashable:
        """What decides the first step's operations; None if that step is not to be compiled."""
        if self.push or self.drawn:
            return None
        return self.diagonal, self.law and take_apart(self.law)[0].description

    def distribution(self, shape: tuple[int, int]) -> Distribution:
        """Return the first state's law, with the batch axes ``(B, N)``. Particles have none.

        On a manifold, ``initial_cov`` gives the law of the tangent.
        """
        mean = (fixed := InitialState.prior(self, None, {}, 0, shape, None)).mean
        factor = fixed.factor
        if self.law is None:
            mean = (factor.new_zeros(factor.shape[-1]) if fixed.manifold else mean).expand(
                *shape, -1
            )
            if self.diagonal:
                return Normal(mean, factor.diagonal(0, 2, 3), validate_args=False)
            return MultivariateNormal(mean, scale_tril=factor, validate_args=False)
        family, tensors = take_apart(self.law)
        tensors = [tensor[None] for tensor in tensors]
        if len(family.shape) == 2:
            family, each = split_batch(self.law if self.law.batch_shape else unwrapped(self.law))
            tensors = [torch.stack(part) for part in zip(*each, strict=True)]
        return family.batched([t[:, None].expand(*shape, *t.shape[1:]) for t in tensors], shape)

    def prior(
        self, parents: Any, inputs: Given, step: int, shape: tuple[int, int], random: Random | None
    ) -> Prior:
        batch, count = self.sizes
        if batch not in (None, shape[0]):
            raise ValueError(
                f"{self.name} is for {batch} sequences, but there are {shape[0]}. "
                "Give one start for all, or one for each."
            )
        if count not in (None, shape[1]):
            raise ValueError(
                f"{self.name} has {count} particles, but num_particles is {shape[1]}. "
                f"Pass shape ({shape[1]}, d), or (batch, {shape[1]}, d)."
            )
        return self.fixed


class DistributionInitialState(InitialState):
    """A first state that is pushed from noise if possible, and drawn otherwise."""

    law: Distribution

    def __init__(self, law: Distribution, like: Tensor) -> None:
        family, tensors = take_apart(law)
        shape = family.shape
        self.law, each = law, len(shape) == 2
        size, noise = shape[-1] if shape else 1, noise_shape(law)
        if noise is None or (each and not unwrapped(law).batch_shape):
            source = Random(like.dtype, like.device, private_generator(like))
            one = law if broadcasts(law) else family.batched([t[None] for t in tensors], [1])
            example = draw(one, (), source)[0]
            example = example.reshape(-1, 1, size if shape else example.numel())
            super().__init__("initial", Prior.at(example.detach()), example[0, 0])
            self.tensors = [*tensors, *(p for m in family.modules for p in m.parameters())]
            return
        family, parts = split_batch(unwrapped(law)) if each else (family, [tensors])
        rows = torch.stack([as_row(part, like) for part in parts])
        self.push = Push.through(family, rows[0].detach(), (object(),))
        assert self.push is not None
        state = from_noise(law, like.new_zeros(noise)).reshape(-1, size)[0]
        super().__init__("initial", Prior.of_noise(len(self.push.noise), rows[:, None]), state)
        self.tensors += tensors

    def prior(
        self, parents: Any, inputs: Given, step: int, shape: tuple[int, int], random: Random | None
    ) -> Prior:
        fixed = super().prior(parents, inputs, step, shape, random)
        if random is None:
            return fixed
        batch, count = shape
        leading: Any = (count,) if self.sizes[0] else (count, batch)
        law = self.law
        if not broadcasts(law):  # its sample may know nothing of a sample_shape
            family, tensors = take_apart(law)
            law, leading = (
                family.batched([t.expand(*leading, *t.shape) for t in tensors], leading),
                (),
            )
        draws = draw(law, leading, random)
        states = draws[0].reshape(count, batch, -1).transpose(0, 1)
        score = None if draws[1] is None else draws[1].reshape(count, batch, -1).sum(2).mT
        return Prior.at(states, None, score)


def initial_state_of(model: Any, given: Any, like: Tensor) -> InitialState:
    """Return the start that a caller has given, or else the model's own."""
    mean = getattr(model, "initial_mean", None) if given is None else None
    if mean is not None:
        return _about_mean(model, mean.reshape(len(mean) if mean.ndim > 1 else 1, 1, -1), like)
    source = model.initial if given is None else given
    source = source() if callable(source) else source
    if isinstance(source, Distribution):
        start = _of_law(source, like, getattr(named_space(model, "state"), "flat", True))
    else:
        start = _particles(to_tensor("initial", source, like))
    start.space = space = space_of(model, "state", start.state)
    if start.push:
        start.push.require_points("A draw from initial", space, "initial")
    else:
        require_points("initial", start.fixed.mean, space)
    return start


def _about_mean(model: Any, mean: Tensor, like: Tensor) -> InitialState:
    space = space_of(model, "state", mean[0, 0])
    if not (mean.requires_grad or transformed() or "initial_mean" in registries(model)[0]):
        require_points("initial_mean", mean, space)  # one that is learned may drift off
    covariance = model.initial_cov() if callable(model.initial_cov) else model.initial_cov
    roots = initial_roots(covariance := to_tensor("initial_cov", covariance, like), mean, space)
    mean = mean if space.flat else space.canonical(mean)
    start = InitialState("initial_mean", Prior.about(space, mean, roots), mean[0, 0])
    start.space, start.diagonal = space, covariance.ndim < 2
    start.covariances = [*covariance] if covariance.ndim == 3 else [covariance]
    return start


def _of_law(source: Distribution, like: Tensor, flat: bool) -> InitialState:
    family, tensors = take_apart(source)
    tensors = [t.to(like if t.is_floating_point() else like.device) for t in tensors]
    law = family.member(tensors)
    if len(shape := family.shape) > 2 or 0 in shape:
        raise ValueError(f"initial has shape {shape}. Give it shape (d,), or (batch, d).")
    if is_gaussian(law) and flat:
        prior = gaussian_prior(law, (shape[0] if len(shape) == 2 else 1, 1))
        start = InitialState("initial", prior, prior.mean[0, 0])
        start.law, start.tensors = law, start.tensors + tensors
        return start
    return DistributionInitialState(law, like)


def initial_roots(covariance: Tensor, mean: Tensor, space: Space) -> Tensor:
    """Return the factors ``(B, 1, d, d)`` of ``initial_cov``: one for all, or a matrix for each."""
    require_tangent("initial_cov", covariance.shape, space)
    each = covariance.ndim == 3 and len(covariance) == len(mean) > 1
    parts, size = covariance if each else [covariance], space.dimension or mean.shape[-1]
    roots = [as_matrix(factorise("initial_cov", part, size, False)) for part in parts]
    return torch.stack(roots)[:, None]


def _particles(particles: Tensor) -> InitialState:
    if particles.ndim not in (2, 3) or not particles.numel():
        raise ValueError(
            f"initial has shape {tuple(particles.shape)}. Pass a Distribution, or particles of "
            "shape (N, d) or (batch, N, d)."
        )
    if has_values(particles) and not particles.isfinite().all():
        raise ValueError("initial has particles that are not finite.")
    particles = particles if particles.ndim == 3 else particles[None]
    return InitialState("initial", Prior.at(particles), particles[0, 0], particles.shape[1])
