"""How a bound model moves and updates the Gaussians that its particles carry."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..inspection.degrees import LINEAR, degrees_of
from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.collectives import count_of
from ..numerics.randomness import Random
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import axes_of, shifted
from ..update.batch import UpdateBatch
from ..update.linear import after_linear_entries
from ..update.marginal import Components, Marginals, picked, widened, with_slack_gradient
from ..update.splitting import Kernels, split, splitting_noise
from ..update.whitened import Fields, Update, unit_reading
from .chart import ChartedMarginals
from .cloud import Cloud
from .laws.base import Prior, Shape
from .linearity import is_observed
from .observations import Frame

if TYPE_CHECKING:
    from .bound_state_space import BoundStateSpaceModel


class CarriedGaussians:
    """Serves a model whose states are marginalised, or linearised across a Gaussian."""

    def __init__(self, bound: "BoundStateSpaceModel") -> None:
        self.bound = bound
        if bound.linearised and bound.chart:
            self._in_tangents = bound.chart.around(bound.transition_mean)

    @property
    def structure(self) -> Any:
        """What decides its operations, beside the model's own structure."""
        return self._seen, self._bent and self._bent[0]

    def widened(self, prior: Prior, parents: Cloud, inputs: Given) -> Prior:
        """Return the priors about the parents' means, with what their Gaussians add."""
        bound, factors = self.bound, parents.covariance_factors
        assert factors is not None
        moving, axes, space = (
            self._moving(parents, prior, inputs),
            bound.marginalised,
            bound.manifold,
        )
        if bound.linearised:
            axes, space = tuple(range(bound.dimension)), EUCLIDEAN
        factor, spread = widened(moving, prior.factor, factors, axes, space, self._singular)
        if bound.variance_slack is not None:
            factor = with_slack_gradient(factor, bound.variance_slack, bound.checks)
        return replace(prior, factor=factor, parts=(prior.factor, spread))

    def split(self, parents: Cloud, frame: Frame, random: Random) -> Cloud:
        """Return narrower Gaussians, across which the dynamics are nearly linear."""
        x, roots = parents.particles, parents.covariance_factors
        assert roots is not None
        prior = self.bound.dynamics.prior(x, frame.inputs, frame.step, (len(x), x.shape[1]), None)
        moving = self._moving(parents, prior, frame.inputs).with_fields(factor=roots)
        x, roots = shifted(self.bound.manifold, x, *split(moving, prior.factor, random))
        return replace(parents, particles=x, covariance_factors=roots)

    def kernels_of_start(self, frame: Frame, shape: Shape, random: Random) -> Prior:
        """Return a start that is not Gaussian as a Gaussian about each of its draws."""
        start, space = self.bound.start, self.bound.space
        x = start.prior(None, frame.inputs, frame.step, shape, random).mean.expand(*shape, -1)
        cloud = Cloud(x).as_kernels(torch.ones_like(x[..., 0]) / count_of(x[..., 0]), space)
        assert cloud.covariance_factors is not None
        return Prior.about(space, cloud.particles, cloud.covariance_factors)

    def marginals(self, problem: UpdateBatch, prior: Prior, random: Random) -> Any:
        """Return what gives drawn states their Gaussians; None if the priors are of noise."""
        if prior.given:
            return None
        bound, axes = self.bound, axes_of(prior.manifold or EUCLIDEAN, self.bound.marginalised)
        found: Any = (
            Kernels(problem, splitting_noise(problem, random))
            if bound.linearised
            else Marginals(problem, axes, self._seen, bound.sensor.exact, singular=self._singular)
        )
        return ChartedMarginals(found, prior.manifold, prior.mean) if prior.manifold else found

    def reduced(self, problem: UpdateBatch) -> UpdateBatch:
        """Take in the linear entries exactly, so that a flow is paced by the others alone."""
        h, independent = self.bound.sensor.function, problem.fields.whitener.ndim == 3
        if not (problem.observation is h and independent and self._bent):
            return problem
        return after_linear_entries(problem, *self._bent)

    @property
    def _singular(self) -> bool:
        """Whether particles are Kalman filters, whose covariance may have no full rank."""
        bound = self.bound
        whole = len(bound.marginalised) == bound.size and not bound.linearised
        return whole and bound.dynamics.singular

    @cached_property
    def _seen(self) -> bool:
        return is_observed(self.bound, self.bound.marginalised)

    @cached_property
    def _bent(self) -> tuple[Components, UserFunction] | None:
        """The sensor's nonlinear entries and their function, if it has linear Gaussian ones too."""
        sensor, h = self.bound.sensor, self.bound.sensor.function
        degrees = degrees_of(h, range(self.bound.size))
        bent = tuple(k for k, degree in enumerate(degrees) if degree > LINEAR)
        if sensor.space.curved or sensor.kind is not Update or len(bent) in (0, len(degrees)):
            return None

        def call(x: Tensor, given: Given) -> Tensor:
            return picked(h(x, given).reshape(-1), bent)

        return bent, self.bound.cache.derived(
            h.name, "bent", call, (h, bent), h.state, sensor.given
        )

    def _moving(self, parents: Cloud, prior: Prior, inputs: Given) -> UpdateBatch:
        """Return updates at the parents, whose function is the dynamics' mean, for its slopes."""
        bound, x = self.bound, parents.particles
        f, width, shape = bound.transition_mean, bound.size, (x.shape[0], x.shape[1])
        if bound.chart and bound.linearised:
            inputs = inputs | {Key.ANCHOR: x, Key.ORIGIN: prior.mean}
            x, f, width = x.new_zeros(*shape, bound.dimension), self._in_tangents, bound.dimension
        f, rows = f.taking(inputs, x)
        fields = Fields(x, Prior.at(x).factor, *unit_reading(width, x), rows, x)
        return UpdateBatch(fields, shape, f, EUCLIDEAN, bound.cache.runner)
