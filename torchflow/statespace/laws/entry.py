"""Each way of writing a model's start, dynamics and observation, as a ``Law``."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...inspection.arguments import parameters_of
from ...inspection.each_member import broadcasts
from ...inspection.family import Family, by_first_axis, take_apart
from ...inspection.packing import Given, Key
from ...numerics.internals import registries, transformed
from ...numerics.randomness import Random
from ...numerics.tensors import finite, has_values
from ...spaces.base import Space
from ...spaces.flat import EUCLIDEAN, WithAngles
from ...spaces.tangents import is_outside
from ..constants import Constants, Setting, is_fixed
from ..conversion import to_tensor
from ..covariances import (
    LearnableCovariance,
    as_matrix,
    diffuse_axes,
    factorise,
    finite_part,
    root_of,
)
from ..function_cache import FunctionCache
from ..model_spaces import named_space, require_points, require_tangent, space_of
from .additive import AdditiveLaw
from .base import Law
from .distributions import draw, from_noise, is_gaussian, noise_shape, unwrapped
from .noise import Noise
from .parametric import ParametricLaw, gaussian_moments
from .simulated import SimulatedLaw
from .start import GaussianStart, ParametricStart, ParticleStart, Start, StoredDistribution

_STATE_NAMES = frozenset(("x", "x_t", "xt", "state", "states", "latent", "particle"))
_INPUT_NAMES = frozenset(("u", "u_t", "ut", "input", "inputs", "control", "controls", "dt"))


def start_of(cache: FunctionCache, model: Any, given: Any) -> Start:
    """Return the start that a caller has given, or else the model's own."""
    if given is None and getattr(model, "initial_mean", None) is not None:
        return _gaussian_start(cache, model)

    def read() -> Any:
        source = model.initial if given is None else given
        return source() if callable(source) else source

    if isinstance(source := read(), Distribution):
        stored = given is None and isinstance(model.initial, StoredDistribution)
        fixed = stored and all(map(is_fixed, take_apart(source)[1]))
        return _parametric_start(cache, model, source, read, fixed)
    particles = to_tensor("initial", source, cache.like)
    if particles.ndim not in (2, 3) or not particles.numel():
        raise ValueError(
            f"initial has shape {tuple(particles.shape)}. Pass a Distribution, or particles of "
            "shape (N, d) or (batch, N, d)."
        )
    if has_values(particles) and not particles.isfinite().all():
        raise ValueError("initial has particles that are not finite.")
    particles = particles if particles.ndim == 3 else particles[None]
    require_points("initial", particles, space := space_of(model, "state", particles[0, 0]))
    setting = Setting.of(model, "initial", cache.like) if given is None else None
    return ParticleStart(cache, space, Constants([particles], setting, _particles, space))


def _particles(points: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    points = points.reshape(-1, *points.shape[-2:]).clone()
    return points, finite(points) if space.flat else finite(points) & ~is_outside(space, points)


def _gaussian_start(cache: FunctionCache, model: Any) -> Start:
    means, spreads = (Setting.of(model, n, cache.like) for n in ("initial_mean", "initial_cov"))
    mean, covariance = _points(means(), EUCLIDEAN)[0], spreads()
    space = space_of(model, "state", mean[0, 0])
    if not (mean.requires_grad or transformed() or "initial_mean" in registries(model)[0]):
        require_points("initial_mean", mean, space)  # one that is learned may drift off
    factor = initial_factor(covariance, mean, space)
    diffuse = diffuse_axes(covariance, factor.shape[-1])
    start = GaussianStart(
        cache,
        space,
        Constants(_points(mean, space)[:1], means, _points, space),
        Constants([factor], spreads, _factor, factor.shape[-1], diffuse),
        covariance.ndim < 2,
    )
    start.covariance, start.diffuse = spreads, diffuse
    return start


def _points(mean: Tensor, space: Space) -> tuple[Tensor, Tensor]:
    mean = mean.reshape(len(mean) if mean.ndim > 1 else 1, 1, -1)
    return mean.clone() if space.flat else space.canonical(mean), finite(mean)


def _factor(covariance: Tensor, size: int, diffuse: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    covariance = finite_part(covariance, diffuse)
    root, valid = root_of(covariance if covariance.ndim == 3 else covariance[None], size, False)
    return as_matrix(root, 1)[:, None], valid


def initial_factor(covariance: Tensor, mean: Tensor, space: Space) -> Tensor:
    """Return the factors ``(B, 1, d, d)`` of ``initial_cov``: one for all, or a matrix for each."""
    require_tangent("initial_cov", covariance.shape, space)
    each = covariance.ndim == 3 and len(covariance) == len(mean) > 1
    parts, size = covariance if each else [covariance], space.dimension or mean.shape[-1]
    if len(diffuse := {diffuse_axes(part, size) for part in parts}) > 1:
        raise ValueError("initial_cov must be infinite in the same states for every sequence.")
    parts = [finite_part(part, *diffuse) for part in parts]
    roots = [as_matrix(factorise("initial_cov", part, size, False)) for part in parts]
    return torch.stack(roots)[:, None]


def _members(law: Distribution, like: Tensor) -> tuple[Family, Tensor]:
    """Return the family of each sequence's start, and the parameters ``(B or 1, 1, n)``."""
    family, tensors = take_apart(law)
    if len(shape := family.shape) > 2 or 0 in shape:
        raise ValueError(f"initial has shape {shape}. Give it shape (d,), or (batch, d).")
    if len(shape) == 2 and unwrapped(law).batch_shape:
        family, tensors = by_first_axis(law if law.batch_shape else unwrapped(law))
    else:
        shape, tensors = (1,), [tensor[None] for tensor in tensors]
    kinds = [(n, s, like.dtype if t.is_floating_point else t) for n, s, t in family.kinds]
    rows = [t.to(like).reshape(len(t), 1, -1).expand(shape[0], -1, -1) for t in tensors]
    return family._replace(kinds=kinds), torch.cat(rows or [like.new_zeros(1, 1, 0)], 2)


def _parameters(rows: Tensor) -> tuple[Tensor, Tensor]:
    return rows.clone(), rows == rows


def _parametric_start(
    cache: FunctionCache, model: Any, law: Distribution, read: Any, fixed: bool
) -> Start:
    like = cache.like
    family, rows = _members(law, like)
    one, row = family.from_rows(rows[:1].detach()), rows[0, 0].detach()
    if (noise := noise_shape(one)) is None:
        example = draw(one, Random.private(like))[0]
    else:
        example = from_noise(one, like.new_zeros(noise))
    state = example.flatten()[: family.shape[-1] if family.shape else None]
    setting = Setting(lambda: _members(read(), like)[1], fixed)
    space = space_of(model, "state", state)
    start = ParametricStart(cache, space, family, Constants([rows], setting, _parameters), state)
    if not start.joint:
        start.steered("initial", row, (family.description, *family.modules))
    if start.drawn:
        require_points("initial", example.reshape(-1, len(state)), space)
    return start


def dynamics_of(cache: FunctionCache, model: Any, state: Tensor, space: Space) -> Law:
    """Return the law that a model's ``transition`` and its companions describe."""
    covariance = getattr(model, "transition_cov", None)
    size: Any = getattr(model, "transition_noise", None) if covariance is None else None
    noise: Given = {} if size is None else {Key.NOISE: state.new_zeros(1, 1, size)}
    f = cache.function("transition", state, noise, noise=size is not None)
    shape = f.family.shape if f.family else f.shape
    if f.family and not (shape or broadcasts(f.family.skeleton)):  # its draws will be checked
        shape = state.shape
    if shape != state.shape and (shape or len(state) > 1):
        raise ValueError(
            f"transition returns shape {shape}, but the state has shape ({len(state)},)."
            + " Concatenated(law) flattens a law." * bool(f.family and len(shape) > 1)
        )
    if f.family:
        extras = "transition_cov", "transition_dof", "transition_noise"
        _refuse(model, extras, "transition returns a Distribution, which sets its noise")
        law = ParametricLaw.of(cache, f, space, len(state))
        law.steered("transition", f.example, (f,))
        return law
    if size is not None:
        _refuse(model, ["transition_dof"], "transition takes noise, which sets its noise")
        return SimulatedLaw(cache, f, size, space)
    if covariance is None:
        raise ValueError(
            "transition returns a tensor, so its noise is missing. Pass transition_cov or "
            "transition_noise, or return a Distribution."
        )
    parts = _transition_cov(cache, model, state), state.shape, space, False
    added = Noise(cache, "transition_cov", *parts, _dof(cache, model, "transition"))
    return AdditiveLaw(cache, f, added, space)


def observation_of(cache: FunctionCache, model: Any, state: Tensor) -> Law:
    """Return the law that a model's ``observation`` and its companions describe."""
    named, extras = named_space(model, "observation"), ["observation_cov", "observation_dof"]
    curved = named is not None and bool(not named.flat or named.curved)
    angles = ["angular_observations"] * bool(model.angular_observations)
    angles += ["observation_space"] * curved
    if getattr(model, "observation", None) is None:
        _refuse(model, extras + angles, "observation_log_prob is the whole density")
        return Law()
    h = cache.function("observation", state)
    if 0 in (shape := h.family.shape if h.family else h.shape):
        raise ValueError(f"observation returns shape {shape}, which has no entries.")
    if h.family is None:
        name, covariance = "observation_cov", _observation_cov(cache, model, state)
    else:
        _refuse(model, extras, "observation returns a Distribution, which sets its noise")
        inner = unwrapped(h.family.skeleton)
        if not is_gaussian(inner) or (inner.event_shape and inner.batch_shape):
            reason = "Only Gaussian and Student-t noise can wrap; VonMises needs no help"
            _refuse(model, angles, reason)
            law = ParametricLaw.of(cache, h, EUCLIDEAN, math.prod(shape))
            law.space = WithAngles(tuple(range(law.size)) * law.bearings)
            return law
        if named is not None and not named.flat:
            raise ValueError(
                "observation returns a Gaussian of a point's own numbers, whose draws leave "
                "observation_space. Return the point, and give its tangent's observation_cov."
            )
        name, (h, covariance) = "observation's covariance", gaussian_moments(cache, h)
    space = space_of(model, "observation", h.example.flatten())
    noise = Noise(cache, name, covariance, h.shape, space, True, _dof(cache, model, "observation"))
    return AdditiveLaw(cache, h, noise, space)


def _refuse(model: Any, names: Any, reason: str) -> None:
    for name in names:
        if getattr(model, name, None) is not None:
            raise ValueError(f"{reason}. Remove {name}.")


def _dof(cache: FunctionCache, model: Any, what: str) -> Setting | None:
    name = f"{what}_dof"
    return None if getattr(model, name) is None else Setting.of(model, name, cache.like)


def _is_function(covariance: Any) -> bool:
    return callable(covariance) and not isinstance(covariance, LearnableCovariance)


def _transition_cov(cache: FunctionCache, model: Any, state: Tensor) -> Any:
    """Return ``transition_cov`` as a setting, or as an examined function of (x, [u])."""
    if not _is_function(model.transition_cov):
        return Setting.of(model, "transition_cov", cache.like)
    function = cache.function("transition_cov", state)
    names = [parameter.name for parameter in parameters_of(model.transition_cov)]
    if names and names[0] in _INPUT_NAMES:
        raise ValueError(
            f"transition_cov's first argument is named {names[0]!r}, but it would get the "
            "state. For noise that depends on the inputs, give it the arguments (x, u)."
        )
    return function


def _observation_cov(cache: FunctionCache, model: Any, state: Tensor) -> Any:
    """Return ``observation_cov`` as a setting, or as an examined function of (x, u) or of u."""
    if (covariance := getattr(model, "observation_cov", None)) is None:
        raise ValueError(
            "observation returns a tensor, so its noise is missing. Pass observation_cov, or "
            "return a Distribution."
        )
    if not _is_function(covariance):
        return Setting.of(model, "observation_cov", cache.like)
    parameters: list[Any] = [*parameters_of(covariance), None, None]
    first, second = parameters[:2]
    stately = first is not None and first.name in _STATE_NAMES
    two = second is not None and second.kind is not second.KEYWORD_ONLY
    if two and (second.default is second.empty or (stately and second.default is None)):
        return cache.function("observation_cov", state)
    if stately:
        raise ValueError(
            f"observation_cov's one argument is named {first.name!r}, but it would get the inputs. "
            "For noise that depends on the state, give it the two arguments (x, u)."
        )
    return cache.function("observation_cov", state, roles="u")
