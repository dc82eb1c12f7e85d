"""The extended, unscented and posterior linearisation filters, as one module."""

from typing import Any

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.filter import Filter
from ..core.result import FilterResult
from ..numerics.errors import require_choice, require_count
from ..numerics.guards import require_memory
from ..numerics.internals import transformed
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..statespace.base_model import Model
from ..statespace.linearity import is_linear_gaussian
from ..statespace.observations import Series
from ..statespace.switching import SwitchingModel
from .linear_step import LinearStep
from .mixture import InteractingStep, MixtureStep
from .smoothing import Link, drawn_paths, links_of, smoothed_moments
from .step import SWEEPS, GaussianStep


class GaussianFilter(Filter):
    """A filter that carries a Gaussian. On a linear model it is the exact Kalman filter.

    It takes in counts, heavy tails and other laws by their own densities. For
    a ``SwitchingModel`` it carries a Gaussian for each mode: the interacting multiple model filter.

    Args:
        model: The system. The filter follows its dtype and device.
        method: How the model is linearised. "extended" takes Jacobians, and "unscented" fits sigma
            points. "posterior" fits the sensor three times, each over the last fit's posterior.
        components: The number of weighted Gaussians. Several follow a posterior that is curved or
            has more than one peak. They are approximate, and their likelihood is biased.
        options: ``keep_history``, ``truncate``, ``checkpoint_every``, ``innovations`` and
            ``alarms``, as for every ``Filter``.
    """

    _least_paths = 100

    def __init__(
        self, model: Model, method: str = "posterior", *, components: int = 1, **options: Any
    ) -> None:
        super().__init__(model, **options)
        self.method, self.components = method, components
        self._check_settings()

    @torch.compiler.disable
    def smooth_moments(
        self, y: Any, inputs: Any = None, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return each state's mean ``(T, [B], d)`` and covariance given all of ``y``.

        It uses the filter's own linearisation, and has gradients. Components are first merged.
        """
        result, run = self._for_smoothing(y, inputs, generator)
        if not len(result.mean):
            return result.mean, result.covariance
        with full_precision(result.mean.device):
            mean, covariance = smoothed_moments(run.step, self._links(result, run))
        return mean.view_as(result.mean), covariance.view_as(result.covariance)

    @torch.compiler.disable
    def smooth(
        self,
        y: Any,
        num_paths: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw paths ``(T, [B], M, d)`` given all of ``y``; 100 by default. They have gradients."""
        count = self._least_paths if num_paths is None else require_count("num_paths", num_paths)
        result, run = self._for_smoothing(y, inputs, generator)
        like, shape = result.mean, (*result.mean.shape[:-1], count, result.mean.shape[-1])
        require_memory(2 * count * like.numel(), like, f"{count:,} paths", "Lower num_paths.")
        if not len(like):
            return like.new_zeros(shape)
        with full_precision(like.device):
            random = Random.like(like, generator)
            return drawn_paths(run.step, self._links(result, run), count, random).view(shape)

    def _for_smoothing(self, y: Any, inputs: Any, generator: Any) -> tuple[FilterResult, Any]:
        """Return the filter's result, which raises its errors and alarms, and a run on the data."""
        if isinstance(self.model, SwitchingModel):
            raise TypeError("This smoother cannot serve a SwitchingModel. Use ParticleFilter.")
        result, run = self(y, inputs, generator), prepare_run(self, y, inputs, quiet=True)
        bound: Any = run.step.bound
        singular = bound.dynamics.singular and result.mean.requires_grad
        if (singular or transformed()) and self.components == 1 and is_linear_gaussian(bound):
            run.step = self._linear_step(bound)  # only its links can leak
        return result, run

    def _links(self, result: FilterResult, run: Any) -> list[Link]:
        return links_of(run.step, run.series, result if self.components > 1 else None)

    def extra_repr(self) -> str:
        own = f"method={self.method!r}, components={self.components}"
        return ", ".join(filter(None, [own, super().extra_repr()]))

    def _check_settings(self) -> None:
        require_choice("method", self.method, SWEEPS)
        if require_count("components", self.components) > 1 and self.method == "extended":
            raise ValueError(
                "Components split where sigma points show that the model bends, and "
                "method='extended' has none. Use 'posterior' or 'unscented'."
            )

    def _step(self, bound: Any) -> GaussianStep:
        if self.components > 1:
            return MixtureStep(bound, self.components, self.method)
        if bound.modes:
            return InteractingStep(bound, bound.modes, self.method)
        if (bound.start.diffuse or bound.sensor.exact) and is_linear_gaussian(bound):
            return self._linear_step(bound)
        return GaussianStep(bound, 1, self.method)

    def _linear_step(self, bound: Any) -> LinearStep:
        bound.dynamics = bound.gaussian_dynamics
        return LinearStep(bound, 1, self.method)

    def _bind(
        self, y: Any, inputs: Any, history: bool, after: Any, **options: Any
    ) -> tuple[Series, GaussianStep]:
        self._check_settings()
        series, bound = self.model.prepare(y, inputs, self._runner, **options)
        for model in bound.submodels:
            model.carries_gaussians = True
        step, first = self._step(bound), bound.submodels[0]
        for model in () if isinstance(step, LinearStep) else bound.submodels:
            model.start.require_proper()
        (steps, batch, width), size = series.y.shape, first.dimension
        require_memory(
            batch
            * size
            * (step.count * (4 * (size + width) + history * steps * size) + steps * size),
            series.y,
            f"{step.count:,} Gaussian(s) × {batch:,} sequence(s) × {size} dimension(s)",
            "Lower components or the batch size, or filter fewer steps at a time.",
        )
        sweeps = [correction.sweeps for _, correction in step.parts]  # that examines the functions
        if not series.first_step:
            bound.inspect(series, derivatives=not all(sweeps))
        return series, step
