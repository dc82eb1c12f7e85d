"""A filter's log-likelihood at points, made as quiet and as cheap as the model allows."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.filter import Filter, with_model
from ..gaussian.gaussian_filter import GaussianFilter
from ..inference.coordinates import Coordinates
from ..inference.estimators import Estimator
from ..inference.twisting import obstacle_to_twisting
from ..numerics.errors import AccuracyWarning
from ..numerics.randomness import Random
from ..smc.particle_filter import ParticleFilter
from ..statespace.linearity import is_linear_gaussian
from ..statespace.swapping import Values, holding, named_tensors
from .objective import Objective
from .parameters import require_following

_QUIET = 0.3  # the standard deviation of a log-likelihood that particles are added to reach
_DISCOUNT = 0.9  # of a plain filter's gradient at each resampling, which tames its variance
_FIRST = 100  # particles, unless the user named a number
_FEWEST = 32  # particles, to which a twisted filter is cut if it stays quiet with them
_MOST_WORK = 3_000_000  # particles times steps in one run, beyond which none are added
_TWISTED_WORK = 8  # the cost of a twisted particle, in plain ones
_AT_ONCE = 12_000_000  # particles times steps in one batch of points; a third with gradients


class Likelihood:
    """Runs a compiled copy of a filter at any points, in one batch if the model allows.

    One that is not to be ``searched`` is run as it is, with no twisting.

    Attributes:
        approximate: Whether its likelihood is neither exact nor unbiased, nor a user's own.
        filter: The copy. A particle filter's resamples sparingly, and may gain particles.
        twisted: Whether estimates are twisted.
        differentiable: Whether gradients cover the dynamics: not if those can only be drawn.
        first_only: For each coordinate, whether only the model's start reads it.
        runs: The number of points that have been evaluated.
    """

    def __init__(
        self,
        owner: Filter,
        y: Any,
        inputs: Any,
        coordinates: Coordinates,
        random: Random,
        searched: bool = True,
    ) -> None:
        with torch.no_grad():
            linear = is_linear_gaussian(prepare_run(owner, y, inputs, quiet=True).step.bound)
        exact = linear and not owner._is_users  # whatever the filter, it only estimates Kalman's
        own: Any = with_model(owner, owner.model)
        if exact:
            own = GaussianFilter(owner.model, "extended", alarms=owner.alarms)
        elif (
            isinstance(own, ParticleFilter) and searched
        ):  # particles are added as they prove needed
            own = own._exact(num_particles=_FIRST, lookahead=False)
        self.filter = own
        self.coordinates, self.like, self.runs = coordinates, owner.model.like, 0
        own.truncate, self.particles = None, isinstance(own, ParticleFilter)
        if self.particles:
            own.resampling_gradient, own.ess_threshold = "stop", min(own.ess_threshold, 0.5)
        if searched:
            own.compile(owner._runner.backend)
        self.estimator = Estimator(own, y, inputs, None, False, random)
        self._inspect()
        self.twisted &= searched
        unbiased = self.particles and own.proposal.unbiased and not own.regularise
        self.approximate = not (exact or unbiased or owner._is_users)
        if self.particles and not self.twisted:
            own._discount = _DISCOUNT
        self.estimator.twist = int(self.twisted)
        self.batched = self.estimator.batched(self.values(coordinates.start[None]))
        seed = int(random.uniform(1) * 2**24)
        self.generator = torch.Generator("cpu").manual_seed(seed)

    def _inspect(self) -> None:
        """Bind the model once, and see what it reads and what its filter can do."""
        own, names = self.filter, self.coordinates.blocks
        known = named_tensors(own.model)
        now = {name: known[name] for name in names}
        with holding(own.model, now, True) as tensors, torch.enable_grad():
            run = self.estimator.prepare(own, self.estimator.y, self.estimator.inputs)
            bound = run.step.bound
            read = [tensor.sum() for tensor in bound.lasting if tensor.requires_grad]
            require_following(own.model, bound, tensors)
            uses = torch.autograd.grad(read, tensors, allow_unused=True) if read else ()
        self.observations = int((~run.series.y.isnan()).sum())
        if not self.observations:
            raise ValueError("There are no observations to fit: y is empty, or all NaN.")
        later = {name for name, use in zip(names, uses, strict=False) if use is not None}
        self.first_only = [name not in later for name in self.coordinates.owners]
        self.steps, self.count = run.series.y.shape[:2].numel(), run.step.count
        self.sequences = run.series.y.shape[1]
        self.twisted = self.particles and not obstacle_to_twisting(run)
        self.differentiable = not any(model.dynamics.discrete for model in bound.submodels)

    def values(self, points: Tensor) -> Values:
        """Return the model's named tensors at points, in its dtype and on its device."""
        found = self.coordinates.decode(points.to(self.like.device))
        return {name: value.to(self.like.dtype) for name, value in found.items()}

    def __call__(self, points: Tensor, gradients: bool) -> tuple[Tensor, Tensor]:
        """Evaluate, as ``Objective.evaluate`` does."""
        work = self.steps * max(self.count, 16) * (3 if gradients else 1) * (1 + self.twisted)
        parts = [self._evaluate(part, gradients) for part in points.split(max(1, _AT_ONCE // work))]
        values, slopes = (torch.cat(each) for each in zip(*parts, strict=True))
        self.runs += len(points)
        return values.nan_to_num(-math.inf, -math.inf, -math.inf), slopes

    def _evaluate(self, points: Tensor, gradients: bool) -> tuple[Tensor, Tensor]:
        points, totals = points.detach().requires_grad_(gradients), None
        unheard = self.filter.proposal.unheard() if self.particles else nullcontext()
        with torch.set_grad_enabled(gradients), warnings.catch_warnings(), unheard:
            warnings.simplefilter("ignore", AccuracyWarning)  # a trial point may be a poor one
            values = self.values(points)
            with suppress(ValueError):
                totals = self.batched(values).log_likelihood if self.batched else None
            if totals is None:
                each = [{k: v[i] for k, v in values.items()} for i in range(len(points))]
                totals = torch.stack([*map(self._tried, each)])
            slopes = torch.zeros_like(points)
            if totals.requires_grad:
                slopes = torch.autograd.grad(totals.nansum(), points, materialize_grads=True)[0]
        return totals.detach().cpu().double(), slopes

    def _tried(self, values: Values) -> Tensor:
        try:
            return self.estimator(values).log_likelihood
        except (ValueError, torch.linalg.LinAlgError):  # the model is invalid, or nothing survives
            return self.like.new_full((), math.nan)

    @torch.no_grad()
    def review(self) -> None:
        """Run once at the model's own values, and let the filter warn of what it finds there."""
        single = self.estimator
        if self.twisted:  # its plain likelihood would be called unreliable, and was not used
            run = single.prepare(self.filter, single.y, single.inputs)
            run(single.random.generator)
        else:
            self.filter(single.y, single.inputs, single.random.generator)

    def objective(
        self, point: Tensor, note: Callable[[Tensor, float], None], grow: bool = False
    ) -> Objective:
        """Return the objective with its noise at a point. ``grow`` first adds particles."""
        most = _MOST_WORK // self.steps // (_TWISTED_WORK if self.twisted else 1)
        noise, rounding = self._noise(point)
        if self.twisted and noise and noise**2 * self.count < _FEWEST * (_QUIET / 2) ** 2:
            noise *= math.sqrt(max(1, self.count / _FEWEST))
            self.resize(min(self.count, _FEWEST))
        while grow and self.particles and noise > _QUIET and 1.5 * self.count <= most:
            self.resize(min(most, math.ceil(self.count * min(16, 1.5 * (noise / _QUIET) ** 2))))
            noise, rounding = self._noise(point)
        widest = [1 if own else math.inf for own in self.coordinates.logarithmic]
        smooth = self.differentiable
        return Objective(
            self,
            point.new_tensor(widest),
            noise,
            rounding,
            smooth,
            self.generator,
            note,
            self._rewound,
        )

    @contextmanager
    def _rewound(self) -> Iterator[None]:
        before = self.estimator.random.source.get_state()
        yield
        self.estimator.random.source.set_state(before)

    def resize(self, particles: int) -> None:
        """Give a particle filter's later runs so many particles."""
        if particles != self.count:
            self.filter.num_particles = self.count = particles
            if self.batched:
                self.batched.resize(particles)

    def _noise(self, point: Tensor) -> tuple[float, float]:
        """Return the standard deviation of the values at a point, and their rounding."""
        values = self(point.expand(6, -1), False)[0]
        found = values[values.isfinite()]
        size = self.observations + float(found.abs().max()) if len(found) else 0
        rounding = max(1e-9, 8 * torch.finfo(self.like.dtype).eps * size)
        noise = 10.0 if len(found) < len(values) else float(found.std())
        return noise if noise > rounding else 0, rounding
