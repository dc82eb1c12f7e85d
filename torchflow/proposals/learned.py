"""A proposal that is a user's network, which returns a distribution."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..inspection.arguments import inputs_in, parameters_of
from ..inspection.family import take_apart
from ..inspection.model_errors import Refusal, explain, refuse_training_layers
from ..inspection.packing import Key
from ..numerics.errors import pass_on_memory_error
from ..numerics.gradients import gradient_only
from ..numerics.linalg import log_diagonal
from ..numerics.randomness import Random
from ..numerics.tensors import assumed, choose
from ..statespace.laws.distributions import from_noise, gaussian_parts, is_gaussian, noise_shape
from ..statespace.particle_laws import ParticleLaws
from .base import Proposal

_NAME = "LearnedProposal's q"
_OPTIONAL = "u", "parent", "seen"


class LearnedProposal(Proposal):
    """Draw each particle from a distribution that a network gives, and weight it exactly.

    Args:
        q: A module or function ``q(prior, y)``, written for one particle, that returns a
            ``Distribution`` of its next state. ``prior`` is the particle's own prior, as a
            ``Distribution``: the start's at the first step, and under ``transition_noise`` that of
            the noise, which q then proposes. On a manifold it is likewise that of the tangent at
            the particle's prediction. Missing entries of ``y`` are 0. If q has arguments of
            these names, it also gets the step's inputs ``u``, the state before as ``parent`` (the
            start's mean at first), and the mask ``seen`` of the entries of ``y`` that are not
            missing. On a row with nothing seen, the prior proposes.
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
        prior, blank = laws.prior(), laws.frame.blank
        laws.require_density(prior, type(self).__name__)
        law = self._law(laws, prior)
        if (
            not law.has_rsample
            and torch.is_grad_enabled()
            and any(t.requires_grad for t in take_apart(law)[1])
        ):
            self.warn_once(
                f"{_NAME} returns a distribution without rsample, so q gets no gradient."
            )
        draws, noise = laws.draw(law, random)
        if noise is not None and is_gaussian(law):
            log_density = _gaussian_log_density(law, noise)
        else:
            log_density = laws.log_density(law, draws)
            log_density = log_density if law.has_rsample else log_density.detach()
        draws, shape = draws.reshape(prior.batch_shape + prior.event_shape), noise_shape(prior)
        if shape is not None and (noise is None or noise.numel() != shape.numel()):
            noise = random.normal(*shape)  # even with no blank row, so that all steps draw alike
        if blank is None:
            return laws.states(draws), laws.log_density(prior, draws) - log_density
        assumed(log_density == log_density)  # a compiled step must not miss NaN on blank rows
        own = (
            laws.draw(prior, random)[0]
            if noise is None or shape is None
            else from_noise(prior, noise.view(shape))
        )
        log_prior = laws.log_density(prior, draws := choose(blank, own, draws))
        score = 0 if prior.has_rsample else gradient_only(log_prior)
        return laws.states(draws), choose(~blank, log_prior - log_density, score)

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
            return _checked(
                self.q(family.member(own, unbatched=2), given[Key.Y], **named), family.shape[2:]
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


def _gaussian_log_density(law: Distribution, noise: Tensor) -> Tensor:
    """Return the log density ``(B, N)`` of a Gaussian at the draw that this noise makes."""
    mean, root = gaussian_parts(law)
    log_volume = root.log() if root.ndim == mean.ndim else log_diagonal(root)
    noise, log_volume = (x.reshape(*noise.shape[:2], -1) for x in (noise, log_volume))
    return -(noise.square().sum(2) + noise.shape[2] * math.log(math.tau)) / 2 - log_volume.sum(2)
