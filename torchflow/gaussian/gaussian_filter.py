"""The extended, unscented and posterior linearisation filters, as one module."""

from typing import Any

import torch
from torch import Tensor

from ..core.filter import Filter, prepare_run
from ..numerics.errors import require_choice, require_count
from ..numerics.linalg import semidefinite_cholesky
from ..numerics.precision import full_precision
from ..statespace.model import Model
from ..statespace.observations import Series
from ..statespace.switching import SwitchingModel
from .mixture import InteractingStep, MixtureStep
from .prediction import smoothed
from .step import SWEEPS, GaussianStep


class GaussianFilter(Filter):
    """A filter that carries a Gaussian. On a linear model it is the exact Kalman filter.

    It takes counts and other laws by their means and variances, and a simulator by its noise. For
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

        This is the Rauch-Tung-Striebel smoother, with the filter's own linearisation. It has
        gradients. Components are first merged into one Gaussian.
        """
        if isinstance(self.model, SwitchingModel):
            raise TypeError("This smoother cannot serve a SwitchingModel. Use ParticleFilter.")
        result = self(y, inputs, generator, keep_history=True)
        if not len(result.mean):
            return result.mean, result.covariance
        run = prepare_run(self, y, inputs, quiet=True)
        assert isinstance(run.step, GaussianStep) and result.roots is not None
        batched, one = run.series.batched, self.components == 1
        roots = result.roots[..., 0, :, :] if one else semidefinite_cholesky(result.covariance)
        with full_precision(roots.device):
            means, roots = (x if batched else x[:, None] for x in (result.mean, roots))
            mean, covariance = smoothed(run.step.parts[0][0], means, roots, run.series.inputs)
        return (mean, covariance) if batched else (mean[:, 0], covariance[:, 0])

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

    def _bind(
        self, y: Any, inputs: Any, history: bool, after: Any, **options: Any
    ) -> tuple[Series, GaussianStep]:
        self._check_settings()
        series, bound = self.model.prepare(y, inputs, self._runner, **options)
        for model in bound.submodels:
            model.carries_gaussians = True
        step: GaussianStep
        if self.components > 1:
            step = MixtureStep(bound, self.components, self.method)
        else:
            step = (InteractingStep if bound.modes else GaussianStep)(
                bound, bound.modes or 1, self.method
            )
        sweeps = [correction.sweeps for _, correction in step.parts]  # that examines the functions
        if not series.first_step:
            bound.inspect(series, derivatives=not all(sweeps))
        return series, step
