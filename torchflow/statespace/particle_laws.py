"""One step's laws as batches of torch's own distributions, with no whitening in between.

This is the short way from a parent to a weight. It serves proposals that need no Jacobian for each
particle, and it keeps diagonal noise diagonal, so it is the one for networks.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from ..inspection.each_member import has_density
from ..inspection.each_particle import each_particle
from ..inspection.family import Family, take_apart
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.collectives import current, take
from ..numerics.gradients import gradient_only
from ..numerics.randomness import Random
from ..numerics.tensors import assumed, choose, finite, has_values, is_at_hand, surely
from ..update.density import IMPOSSIBLE
from ..update.linear import at_prior_mean
from ..update.whitened import Update
from .bound_model import PreparedUpdate
from .bound_state_space import BoundStateSpaceModel
from .laws.distributions import (
    draw,
    from_noise,
    gaussian,
    gaussian_parts,
    is_gaussian,
    log_density,
    noise_shape,
    unwrapped,
)
from .laws.student_t import student_of_gaussian
from .observations import Frame, Series


def is_plain(bound: Any) -> bool:
    """Return whether a particle is a state alone, and draws neither a mode nor a noise's scale."""
    return not (bound.modes or bound.marginalised or bound.dynamics.dof is not None)


def draws_by_noise(bound: Any) -> bool:
    """Return whether the next state is a function of normal noise, even one that jumps."""
    law = bound.dynamics
    return not law.drawn or bool(
        law.family and noise_shape(law.family.skeleton, jumps=True) is not None
    )


def noisy_entries(bound: Any) -> tuple[int, ...]:
    """Return the entries that get noise after the first step, if others get none; or else ()."""
    if (
        not (is_plain(bound) and has_values(bound.start.state))
        or bound.chart
        or bound.dynamics.push
    ):
        return ()
    found = {
        *bound.dynamics.noisy(bound.size),
        *(bound.start.noisy(bound.size) if bound.resets else ()),
    }
    return tuple(sorted(found)) * (len(found) < bound.size)


def _form(law: Distribution) -> Any:
    """Return what two laws must share for one's tensors to serve the other."""
    family, tensors = take_apart(inner := unwrapped(law))
    return type(inner) is Normal or family.description, [tensor.shape for tensor in tensors]


@torch.no_grad()
def starts_alike(bound: Any, series: Series) -> bool:
    """Return whether the start is a distribution of the same family as each later prior."""
    if not (is_plain(bound) and bound.start.has_distribution and len(series.y)) or bound.chart:
        return False
    frame, parents = series.frames[0], bound.start.state.expand(series.y.shape[1], 1, -1)
    start, later = (ParticleLaws(bound, x, frame, 1, guarded=False) for x in (None, parents))
    with bound.checks.set_aside():
        return not later.simulated and _form(start.prior()) == _form(later.prior())


def shared(values: Tensor) -> Tensor:
    """Return values ``(B, N, ...)`` with N of 1, if they are only one broadcast over particles."""
    return values[:, :1] if values.stride(1) == 0 else values


class ParticleLaws:
    """The prior and the likelihood of N particles in each of B sequences, at one step.

    Args:
        bound: The model.
        parents: Shape ``(B, N, d)``; None at the first step.
        frame: The step's data.
        count: N.
        guarded: Whether to look for particles at which the model fails, and keep their NaN out of
            the others' gradients. Points that are merely tried need no guard.
        prepared: The step's whitened updates, if the priors are to be theirs: widened by the
            parents' marginals, and given the scales that Student-t noise has drawn.
        noisy: The entries of the priors that may have noise, if it is known that others have none.

    Attributes:
        alive: False for particles at which the model has failed so far; None if there are none.
        anchors: On a manifold, the points in whose tangents the priors are, once those are made.
        origin: If set, ``observation`` takes tangents at these points ``(B, 1, d)``, not states.
    """

    anchors: Tensor | None = None
    origin: Tensor | None = None

    def __init__(
        self,
        bound: BoundStateSpaceModel,
        parents: Tensor | None,
        frame: Frame,
        count: int,
        guarded: bool = True,
        prepared: PreparedUpdate | None = None,
        noisy: tuple[int, ...] = (),
    ) -> None:
        self.bound, self.parents, self.frame, self.guarded = bound, parents, frame, guarded
        self.shape, self.prepared = (len(frame.y), count), prepared
        self.noisy = () if parents is None else noisy
        self.law = bound.start if parents is None else bound.dynamics
        self.simulated = bool(self.law.push and not self.law.family)
        self.alive: Tensor | None = None

    @property
    def is_entrywise(self) -> bool:
        """Whether each parameter of the observation's law has a term of the density to itself."""
        sensor = self.bound.sensor
        if family := sensor.law.family:
            single = [shape for _, shape, _ in family.kinds] == [family.shape]
            return single and sensor.joint == 1
        return sensor.has_parameters and sensor.dof is None

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether the observation's parameters are whitened residuals with a Student-t law."""
        sensor = self.bound.sensor
        return sensor.kind is Update and sensor.dof is not None and not sensor.law.family

    def trial(self, parents: Tensor | None, count: int) -> "ParticleLaws":
        """Return the same step for ``count`` points that are merely tried."""
        return ParticleLaws(self.bound, parents, self.frame, count, guarded=False)

    def prior(self) -> Distribution:
        """Return the ``(B, N)`` priors, as one batch: of the state, its tangent, or its noise."""
        if prepared := self.prepared:
            fields, anchors = prepared.problem.fields, prepared.given.get(Key.ANCHOR)
            self.anchors = None if anchors is None else anchors.expand(*self.shape, -1)
            return gaussian(fields.mean.expand(*self.shape, -1), fields.factor)
        data = self.parents, self.frame.inputs, self.frame.step, self.shape
        prior, self.anchors = self.law.distribution(*data, self.evaluate)
        if (reset := self.frame.reset) is None or self.parents is None:
            return prior
        start = self.bound.start.distribution(None, *data[1:], self.evaluate)[0]
        self.parents = choose(reset, self.mean_of(start), self.parents)
        family, tensors = take_apart(prior)
        pairs = zip(take_apart(start)[1], tensors, strict=True)
        return family.member([choose(reset, *pair) for pair in pairs])

    def mean_of(self, start: Distribution) -> Tensor:
        """Return the mean ``(B, N, d)`` of the first state, or a typical state if it has none."""
        if self.anchors is not None:
            return self.anchors
        typical = self.bound.start.state.expand(*self.shape, -1)
        try:
            mean = start.mean.reshape(typical.shape)
        except NotImplementedError:
            return typical
        return torch.where(finite(mean), mean, typical)

    def require_density(self, prior: Distribution, user: str) -> None:
        """Have an error raised if the priors have no density, as a singular Gaussian has not."""
        if not has_density(prior):
            raise ValueError(f"{user} needs the prior's log_prob, which its distribution lacks.")
        given = self.parents is not None and not (self.law.noise or self.prepared)
        if is_gaussian(prior) and not (given or isinstance(unwrapped(prior), Normal)):
            scales = shared(gaussian_parts(prior)[1].diagonal(0, -2, -1))
            message = (
                f"{user} needs a prior with a density, but its covariance is singular. Give "
                "variances, of which some may be zero, or write the dynamics with transition_noise."
            )
            self.bound.checks.require((scales > 0).flatten(1).all(1), self.frame.step, message)

    def exact_entries(self, prior: Distribution) -> Tensor | None:
        """Return where ``Normal`` priors have a scale of zero; None if they surely have nowhere."""
        if type(inner := unwrapped(prior)) is not Normal:
            return None
        return None if surely(shared(inner.scale) > 0) else inner.scale == 0

    def draw(self, law: Distribution, random: Random) -> tuple[Tensor, Tensor | None]:
        """Return a draw from each of a batch of laws, and the normal noise of it, if it has any."""
        if (shape := noise_shape(law, jumps=True)) is None:
            return draw(law, random)[0], None
        noise = random.normal(*shape)
        return from_noise(law, noise), noise

    def predicted(self, prior: Distribution, random: Random) -> tuple[Tensor, Tensor | None]:
        """Return states drawn from their priors and, if draws have no derivative, their score."""
        draws = self.draw(prior, random)[0]
        scored = has_density(prior) and not prior.has_rsample
        score = gradient_only(self.log_density(prior, draws)) if scored else None
        return self.states(draws), score

    def log_density(self, law: Distribution, draws: Tensor) -> Tensor:
        """Return the log density ``(B, N)`` of each particle's draw, under its own law."""
        found = log_density(law, draws).reshape(*self.shape, -1).sum(2)
        return found.clamp_min(IMPOSSIBLE)

    def states(self, draws: Tensor) -> Tensor:
        """Return the states ``(B, N, d)`` that draws in the terms of ``prior`` stand for."""
        draws = self.law.outcome(draws, self.parents, self.frame.inputs, self.evaluate)
        draws, space = draws.reshape(*self.shape, -1), self.bound.manifold
        return space.canonical(
            draws if self.anchors is None else space.retract(self.anchors, draws)
        )

    def evaluate(self, function: Callable[..., Any], rows: Sequence[Tensor], given: Given) -> Any:
        """Return a function of one particle's ``rows`` for all: a tensor, or a distribution."""

        def work(*rows: Tensor) -> tuple[Any, list[Tensor]]:
            family, tensors, conditions = each_particle(function, rows, given)
            if self.guarded and not current.recorder:  # which finds any NaN in the step's results
                sums = [t.detach().reshape(*self.shape, -1).sum(2) for t in tensors]
                conditions += [s == s if family else finite(s) for s in sums]  # logits may be -inf
            return family.batched(tensors, self.shape) if family else tensors[0], conditions

        return self._guarded(work, rows)

    def log_likelihood(self, states: Tensor) -> Tensor:
        """Return log p(y | x), shape ``(B, N)``, of the entries of y that are seen."""
        parameters_at, score = self.observation()
        if self.prepared and self.bound.sensor.dof is not None:  # it is given the drawn scale
            points = (
                states
                if self.anchors is None
                else self.bound.space.difference(states, self.anchors)
            )
            problem = self.prepared.problem.with_fields(mean=points)
            return problem.map(at_prior_mean, order=0)[0].view(self.shape)

        def bounded(found: Tensor) -> Tensor:
            """Floor a density of zero. An infinite residual stays, as the model's failure."""
            return found if self.bound.sensor.kind is Update else found.clamp_min(IMPOSSIBLE)

        def work(states: Tensor) -> tuple[Tensor, list[Tensor]]:
            parameters, conditions = parameters_at(states)
            found = score(parameters)
            return found, conditions + ([] if current.recorder else [finite(bounded(found))])

        return bounded(self._guarded(work, [states]))

    def observation(self) -> tuple[Callable[..., Any], Callable[[list[Tensor]], Tensor]]:
        """Return the likelihood in two halves, which serve any number K of points.

        The first takes states ``(B, K, d)`` to the parameters of the observation's law, with the
        conditions on them. The second takes those parameters to log p(y | x), shape ``(B, K)``.
        """
        (parameters_at, score), origin, space = self._halves(), self.origin, self.bound.space
        if origin is None:
            return parameters_at, score
        return lambda steps: parameters_at(space.reached(origin, steps)), score

    def _halves(self) -> tuple[Callable[..., Any], Callable[[list[Tensor]], Tensor]]:
        sensor, frame = self.bound.sensor, self.frame
        if sensor.law.family and not (self.guarded and frame.gaps and sensor.law.f.partial):
            return self._distribution_halves(sensor.law.f, sensor.law.family)
        function, reading, given = self.bound.observation_function(frame)

        def parameters_at(states: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            _, (value,), conditions = each_particle(function, [states], given)
            value = value.reshape(*states.shape[:2], -1)
            if sensor.kind is not Update:
                return [value], conditions
            offset = sensor.space.difference(reading.y, value)
            offset = torch.where(reading.observed, offset, 0) if frame.gaps else offset
            whitener = reading.whitener
            return [
                offset * whitener if whitener.ndim == 3 else offset @ whitener[:, 0].mT
            ], conditions

        def score(parameters: list[Tensor]) -> Tensor:
            if sensor.kind is not Update:
                return parameters[0][..., 0]
            square = parameters[0].square().sum(2)
            if sensor.dof is None:
                return reading.log_constant - square / 2
            return student_of_gaussian(square, reading.log_constant, reading.observed, sensor.dof)

        return parameters_at, score

    def _distribution_halves(self, h: UserFunction, usual: Family) -> tuple[Any, Any]:
        frame, shape = self.frame, (len(self.frame.y), 1, *usual.shape)
        y, seen = frame.y.view(shape), ~frame.y.isnan().view(shape) if frame.gaps else None
        families: list[Family] = []

        def parameters_at(states: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            family, tensors, conditions = each_particle(h.outcome, [states], frame.inputs)
            families[:] = [family or usual]
            return tensors, conditions

        def score(parameters: list[Tensor]) -> Tensor:
            leading = parameters[0].shape[:2]
            found = log_density(
                families[0].batched(parameters, leading), y, seen, usually_inside=self.guarded
            )
            return found.reshape(*leading, -1).sum(2)

        return parameters_at, score

    def _guarded(self, work: Callable[..., tuple[Any, Any]], rows: Sequence[Tensor]) -> Any:
        """Return ``work(*rows)``, with a sound particle's rows in place of any that fail.

        Masking a NaN afterwards would leave it in the gradients.
        """
        speculative = not self.guarded or current.recorder or is_at_hand(rows[0])
        with torch.set_grad_enabled(bool(speculative) and torch.is_grad_enabled()):
            found, conditions = work(*rows)
        if not self.guarded or all(map(assumed, conditions)):
            return found
        sound = torch.stack([c.reshape(*self.shape, -1).all(2) for c in conditions]).all(0)
        self.alive = sound if self.alive is None else self.alive & sound
        spare = sound.byte().argmax(1, keepdim=True)
        return work(*[choose(sound, row, take(row.detach(), spare)) for row in rows])[0]
