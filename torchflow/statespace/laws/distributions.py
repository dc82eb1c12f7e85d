"""What the filter needs to know of a ``torch.distributions`` object, for one particle."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from ...inspection.each_member import EachMember, has_density
from ...inspection.edges import AtEdges
from ...inspection.vmap_adapter import Batchable
from ...numerics.collectives import in_python
from ...numerics.gradients import gradient_only
from ...numerics.internals import VALIDATES, transformed
from ...numerics.randomness import Random
from ...numerics.tensors import assumed
from .concatenated import Concatenated

_JOINT_GAUSSIANS = dist.MultivariateNormal, dist.LowRankMultivariateNormal
_STRAIGHT_THROUGH = dist.OneHotCategoricalStraightThrough


def unwrapped(law: Distribution) -> Distribution:
    """Return the law inside ``Independent``, whose batch shape shows what is independent."""
    return unwrapped(law.base_dist) if isinstance(law, dist.Independent) else law


def is_gaussian(law: Distribution) -> bool:
    """Return whether a law is a ``Normal`` of any shape, or a multivariate one."""
    return type(unwrapped(law)) in (dist.Normal, *_JOINT_GAUSSIANS)


def gaussian(mean: Tensor, root: Tensor) -> Distribution:
    """Return Gaussians of these means, and standard deviations or, with one more axis, factors."""
    if root.ndim == mean.ndim:
        return dist.Normal(mean, root, validate_args=False)
    return dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)


def gaussian_parts(law: Distribution) -> tuple[Tensor, Tensor]:
    """Return a Gaussian's mean, and its standard deviations or, with one more axis, its factor."""
    inner: dist.Normal | dist.MultivariateNormal = unwrapped(law)  # type: ignore[assignment]
    return inner.loc, inner.scale if isinstance(inner, dist.Normal) else inner.scale_tril


def _is_transformed(law: Distribution) -> bool:
    """Return whether its draws are its base's, transformed. A half-normal has a smoother way."""
    plain = dist.TransformedDistribution
    return type(law).rsample is plain.rsample and type(law).icdf is plain.icdf


def noise_shape(law: Distribution, jumps: bool = False) -> torch.Size | None:
    """Return the shape of the normal noise that ``from_noise`` takes; None if it cannot serve.

    Only with ``jumps`` does it serve categories, which no derivative can steer.
    """
    law = unwrapped(law)
    if isinstance(law, Concatenated):
        shapes: list[Any] = [noise_shape(part, jumps) for part in law.random_parts]
        if None in shapes or not shapes:
            return None
        return law.batch_shape + (sum(shape[len(law.batch_shape) :].numel() for shape in shapes),)
    if isinstance(law, _STRAIGHT_THROUGH):
        return law.batch_shape if jumps else None
    if isinstance(law, dist.TransformedDistribution) and _is_transformed(law):
        return noise_shape(law.base_dist, jumps)
    invertible = type(law).icdf is not Distribution.icdf and law.has_rsample and not law.event_shape
    return law.batch_shape + law.event_shape if invertible or is_gaussian(law) else None


def from_noise(law: Distribution, noise: Tensor) -> Tensor:
    """Turn standard normal noise into a draw."""
    law = unwrapped(law)
    if isinstance(law, Concatenated):
        shapes: list[Any] = [noise_shape(part, jumps=True) for part in law.random_parts]
        pieces = noise.split([shape[len(law.batch_shape) :].numel() for shape in shapes], -1)
        each = map(Tensor.reshape, pieces, shapes)
        return law.joined(lambda part: from_noise(part, next(each)))
    if is_gaussian(law):
        mean, root = gaussian_parts(law)
        return mean + (
            root * noise if root.ndim == mean.ndim else (root * noise[..., None, :]).sum(-1)
        )
    if isinstance(law, dist.TransformedDistribution) and _is_transformed(law):
        draw = from_noise(law.base_dist, noise)
        for transform in law.transforms:
            draw = transform(draw)
        return draw
    share = (noise.double() * -math.sqrt(0.5)).erfc() * (0.5 - 2**-53) + 2**-1000  # never 0 or 1
    if isinstance(law, _STRAIGHT_THROUGH):
        return _category(law.probs, share.to(noise.dtype))
    return law.icdf(share).to(noise.dtype)


def _category(chances: Tensor, share: Tensor) -> Tensor:
    """Return the one-hot category at a share of the chances, with the gradient of those."""
    fixed, count = chances.detach(), chances.shape[-1]
    ends = fixed @ fixed.new_ones(count, count).triu()  # CUDA's cumsum is not repeatable
    share = share.clamp_min(torch.finfo(share.dtype).tiny)[..., None]
    index = (ends < share * ends[..., -1:]).sum(-1, keepdim=True)
    return (index == torch.arange(count, device=index.device)) + (chances - fixed)


def draw(law: Distribution, random: Random) -> tuple[Tensor, Tensor | None]:
    """Return torch's own draws, reparameterised if possible; else with each part's score."""
    in_python("a distribution that can only be drawn from")
    with random.in_torch():
        draws = law.rsample(()) if law.has_rsample else law.sample(())
    return draws.to(random.dtype), score_of(law, draws)


def score_of(law: Distribution, draws: Tensor) -> Tensor | None:
    """Return zeros with the gradient of the draws' log density, if they have none of their own."""
    if law.has_rsample or not (has_density(law) and (torch.is_grad_enabled() or transformed())):
        return None
    with Batchable():  # its own draws need no validation
        return gradient_only(law.log_prob(draws))


def support_of(law: Distribution) -> dist.constraints.Constraint | None:
    """Return a law's support, if it declares one."""
    try:
        return law.support
    except NotImplementedError:
        return None


def _stand_in(support: dist.constraints.Constraint | None, value: Tensor) -> Tensor:
    """Return a point of the support, at which the density's derivatives are finite."""
    zeros = torch.zeros_like(value)
    try:
        inward = dist.transform_to(support)
    except NotImplementedError:
        return zeros + getattr(support, "lower_bound", 0)
    return inward(zeros.new_zeros(inward.inverse_shape(zeros.shape))).detach()


def log_density(
    law: Distribution, value: Tensor, seen: Tensor | None = None, usually_inside: bool = False
) -> Tensor:
    """Return the log density of each independent part: 0 if not ``seen``, -inf off the support.

    With ``usually_inside`` it first looks whether all that is seen lies in the support, which then
    saves work. That cannot be done under ``vmap``.
    """
    if isinstance(law, EachMember):
        return law.apply(log_density, value, *([] if seen is None else [seen]))
    law = unwrapped(law)
    if isinstance(law, Concatenated) and seen is None:
        return law.log_density(value, log_density)
    if isinstance(law, _STRAIGHT_THROUGH) and seen is None and not usually_inside:
        return (value * law.logits.clamp_min(-1e30)).sum(-1)  # torch's has no gradient in the value
    if isinstance(law, dist.MixtureSameFamily):  # torch's own wants the value in every component
        parts, axis = law.component_distribution, -1 - len(law.event_shape)
        each = log_density(
            parts, value.unsqueeze(axis), seen if seen is None else seen.unsqueeze(axis)
        )
        for _ in range(len(unwrapped(parts).batch_shape) - len(parts.batch_shape)):
            each = each.sum(-1)
        return (each + law.mixture_distribution.logits).logsumexp(-1)
    support, event = support_of(law), (..., *[None] * len(law.event_shape))
    for _ in law.event_shape:
        seen = seen if seen is None else seen.all(-1)
    value = value.detach() if support and support.is_discrete else value
    law = copy.copy(law)
    setattr(law, VALIDATES, False)
    if support is None or (seen is None and is_gaussian(law)):
        inside = None
    else:
        inside = support.check(value)
        inside = (
            None
            if usually_inside and assumed(inside if seen is None else inside | ~seen)
            else inside
        )
    kept = seen if inside is None else inside if seen is None else seen & inside
    value = value if kept is None else torch.where(kept[event], value, _stand_in(support, value))
    with AtEdges():
        found = law.log_prob(value)
    found = found if inside is None else torch.where(inside, found, -math.inf)
    return found if seen is None else torch.where(seen, found, 0)
