"""A proposal that is a user's network, which returns a distribution."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from ..inspection.arguments import inputs_in, parameters_of
from ..inspection.family import take_apart
from ..inspection.model_errors import Refusal, explain, refuse_training_layers
from ..inspection.packing import Key
from ..numerics.errors import pass_on_memory_error
from ..numerics.gradients import gradient_only
from ..numerics.randomness import Random
from ..numerics.tensors import assumed, choose
from ..statespace.holder import Holder
from ..statespace.laws.concatenated import Concatenated
from ..statespace.laws.distributions import (
    from_noise,
    gaussian,
    gaussian_parts,
    is_gaussian,
    log_density,
    noise_shape,
    unwrapped,
)
from ..statespace.particle_laws import ParticleLaws
from ..update.marginal import picked, placed
from .base import Proposal

_NAME = "LearnedProposal's q"
_OPTIONAL = "u", "parent", "seen"
_JOINT = (
    f"the prior has entries without noise, which cannot be left out of the joint law that {_NAME} "
    "returns. Return a law for each entry, such as a Normal."
)


class LearnedProposal(Proposal, Holder):
    """Draw each particle from a distribution that a network gives, and weight it exactly.

    Args:
        q: A module or function ``q(prior, y)``, written for one particle, that returns a
            ``Distribution`` of its next state. ``prior`` is the particle's own prior, as a
            ``Distribution``: the start's at the first step, and under ``transition_noise`` that of
            the noise, which q then proposes. On a manifold it is likewise that of the tangent at
            the particle's prediction. Missing entries of ``y`` are 0. If q has arguments of
            these names, it also gets the step's inputs ``u``, the state before as ``parent`` (the
            start's mean at first), and the mask ``seen`` of the entries of ``y`` that are not
            missing. On a row with nothing seen, the prior proposes. So it does wherever it has no
            noise: at a ``Normal``'s scales of zero, and in a ``Concatenated``'s tensors.
    """

    any_density = direct = is_users = True
    needs_noise = False

    def __init__(self, q: Callable[..., Distribution]) -> None:
        super().__init__()
        if not callable(q):
            raise TypeError(
                f"q must be a module or function q(prior, y), not a {type(q).__name__}."
            )
        others = parameters_of(q)[2:]
        if unknown := [p.name for p in others if p.name not in _OPTIONAL and p.default is p.empty]:
            raise TypeError(
                f"After (prior, y), q may take {', '.join(_OPTIONAL)}, but not {unknown}."
            )
        self.q, self.takes = q, tuple(p.name for p in others if p.name in _OPTIONAL)

    def draw(
        self, laws: ParticleLaws, log_weights: Tensor, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Return states ``(B, N, d)``, and the log of the prior's density over the proposal's."""
        laws.require_density(prior := laws.prior(), type(self).__name__)
        law = self._law(laws, prior)
        if (
            not law.has_rsample
            and torch.is_grad_enabled()
            and any(t.requires_grad for t in take_apart(law)[1])
        ):
            self.warn_once(
                f"{_NAME} returns a distribution without rsample, so q gets no gradient."
            )
        if not (laws.noisy and type(unwrapped(law)) is type(unwrapped(prior)) is Normal):
            draws, log_ratio = self._weighted(laws, prior, law, random)
            return laws.states(draws), log_ratio
        parts = [[picked(x, laws.noisy) for x in gaussian_parts(each)] for each in (prior, law)]
        draws, log_ratio = self._weighted(laws, gaussian(*parts[0]), gaussian(*parts[1]), random)
        return laws.states(placed(draws, laws.noisy, prior.mean)), log_ratio

    def _weighted(
        self, laws: ParticleLaws, prior: Distribution, law: Distribution, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Return draws from q's law, or from the prior where it must propose, and the log ratio."""
        blank = laws.frame.blank
        exact, shape = laws.exact_entries(prior), prior.batch_shape + prior.event_shape
        draws, noise = laws.draw(law, random)
        log_q = _log_density(laws, law, draws, noise, exact)
        draws, wanted = draws.reshape(shape), noise_shape(prior, jumps=True)
        if wanted is not None and (noise is None or noise.numel() != wanted.numel()):
            noise = random.normal(*wanted)  # even with no blank row, so that all steps draw alike
        if blank is not None:
            assumed(log_q == log_q)  # a compiled step must not miss NaN on blank rows
            own = (
                laws.draw(prior, random)[0]
                if noise is None or wanted is None
                else from_noise(prior, noise.view(wanted))
            )
            draws = choose(blank, own, draws)
        if exact is None:
            log_prior = laws.log_density(prior, draws)
        else:
            mean, scale = gaussian_parts(prior)
            draws, scale = torch.where(exact, mean, draws), scale + exact
            log_prior = _normal_log_density((draws - mean) / scale, scale, exact)
        if blank is None:
            return draws, log_prior - log_q
        score = 0 if prior.has_rsample else gradient_only(log_prior)
        return draws, choose(~blank, log_prior - log_q, score)

    def _law(self, laws: ParticleLaws, prior: Distribution) -> Distribution:
        """Return what q gives each particle, as one distribution with the batch axes ``(B, N)``."""
        refuse_training_layers(_NAME, self.q)
        frame, (family, tensors) = laws.frame, take_apart(prior)
        y = frame.y.view(-1, 1, *laws.bound.shape)
        seen = ~y.isnan()
        given = frame.inputs | {Key.Y: torch.where(seen, y, 0) if frame.gaps else y}
        if "seen" in self.takes:  # a q that averages over what is seen must not fail on a blank row
            given[Key.SEEN] = (
                seen if frame.blank is None else seen | frame.blank.view(-1, *[1] * (y.ndim - 1))
            )
        parents = laws.parents if laws.parents is not None else laws.mean_of(prior)

        def propose(parent: Tensor, *rest: Any) -> Distribution:
            *own, given = rest
            known = {"u": inputs_in(given), "parent": parent, "seen": given.get(Key.SEEN)}
            named = {name: known[name] for name in self.takes}
            member = family.member(own, unbatched=2)
            return _with_memory(
                _checked(self.q(member, given[Key.Y], **named), family.shape[2:]), member
            )

        try:
            return laws.evaluate(propose, [parents, *tensors], given)
        except (RuntimeError, TypeError, AttributeError, KeyError, IndexError) as error:
            pass_on_memory_error(error)
            cause = explain(_NAME, error, parents[0, 0], given)
            missing = " It takes u, but no inputs were given." * (
                "u" in self.takes and not frame.inputs
            )
            raise ValueError(cause + missing) from error


def _checked(law: Any, shape: tuple[int, ...]) -> Distribution:
    if not isinstance(law, Distribution):
        raise Refusal(
            f"{_NAME} must return a torch.distributions.Distribution of shape {shape}, such as "
            f"Normal(mean, scale), not a {type(law).__name__}."
        )
    found = tuple(law.batch_shape + law.event_shape)
    if found != shape and (math.prod(shape) > 1 or found not in ((), (1,))):
        raise Refusal(
            f"{_NAME} returns a distribution of shape {found}, but needs the prior's shape "
            f"{shape}. Write it for one particle."
        )
    return law


def _with_memory(law: Distribution, prior: Distribution) -> Distribution:
    """Return q's law, with the prior's own values in the blocks that have no noise."""

    def layout(each: Any) -> Any:
        parts = zip(getattr(each, "parts", ()), getattr(each, "sizes", ()), strict=False)
        return [size if isinstance(part, Tensor) else -size for part, size in parts]

    if not any(size > 0 for size in layout(law) + layout(prior)):
        return law
    if not (isinstance(law, Concatenated) and isinstance(prior, Concatenated)) or layout(
        law
    ) != layout(prior):
        raise Refusal(
            f"{_NAME} must return a Concatenated with tensors just where its prior has them, such "
            "as Concatenated(prior.parts[0], law)."
        )
    pairs = zip(law.parts, prior.parts, strict=True)
    return Concatenated(*(own if isinstance(own, Tensor) else new for new, own in pairs))


def _log_density(
    laws: ParticleLaws, law: Distribution, draws: Tensor, noise: Tensor | None, exact: Tensor | None
) -> Tensor:
    """Return the log density ``(B, N)`` of q's own draws, apart from any ``exact`` entries."""
    inner = unwrapped(law)
    if exact is not None and not inner.event_shape:
        exact = exact.reshape(draws.shape)
    elif exact is not None:
        laws.bound.checks.require(~exact.flatten(1).any(1), laws.frame.step, _JOINT)
        exact = None
    if noise is not None and type(inner) is Normal:
        scale = inner.scale if exact is None else torch.where(exact, 1, inner.scale)
        return _normal_log_density(noise, scale, exact)
    if noise is not None and is_gaussian(law):
        return _normal_log_density(noise, gaussian_parts(law)[1].diagonal(0, -2, -1), None)
    if exact is None:
        found = laws.log_density(law, draws)
    else:
        found = log_density(law, draws, ~exact).reshape(*laws.shape, -1).sum(2)
    return found if law.has_rsample else found.detach()


def _normal_log_density(noise: Tensor, scale: Tensor, exact: Tensor | None) -> Tensor:
    """Return the log density ``(B, N)`` of normal draws, given their noise, unless ``exact``."""
    terms = scale.log() + (noise.square() + math.log(math.tau)) / 2
    terms = terms if exact is None else torch.where(exact, 0, terms)
    return -terms.reshape(*noise.shape[:2], -1).sum(2)
