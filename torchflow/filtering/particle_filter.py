"""The particle filter as a module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..importance.diagnostics import shares_of
from ..importance.resampling import Resampler
from ..importance.sampler import ImportanceSampler
from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.guards import require_memory
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..proposals import BootstrapProposal, Proposal
from ..proposals.choice import proposal_for, unnamed
from ..restorable import Restorable
from ..statespace.model import Model
from ..statespace.observations import Series
from ..statespace.switching import SwitchingModel
from ..update.demands import Demands
from .result import HISTORY, SUMMARY, FilterResult
from .smoothing import backward_paths
from .state import FilterState
from .step import FilterStep
from .time_loop import Columns, TimeLoop

Monitor = Callable[[FilterState], None]


class ParticleFilter(Restorable):
    """A batched, differentiable particle filter.

    Args:
        model: The system. The filter follows its dtype and device.
        proposal: How particles take in an observation. By default the one that suits the model,
            which is ``FlowProposal()`` for Gaussian noise. After a call, the attribute shows it.
        num_particles: Particles per sequence.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: Resample when the ESS is below this share of the particles: 1 is always.
        resampling_gradient: "stop", "detach", "soft" or "transport".
        lookahead: Choose ancestors by how well they explain the next observation.
        moves: Resample-move attempts per particle and step.
        annealing: Stops within each flow, at which particles may be resampled.
        keep_history: Keep every step's particles, weights and ancestors in the result.
        pareto_k: Report the tail index of the weights.
        truncate: Cut gradients through the particles after this many steps.
        checkpoint_every: Keep no graph, and recompute this many steps at a time in ``backward``.
    """

    def __init__(
        self,
        model: Model,
        proposal: Proposal | None = None,
        num_particles: int = 100,
        *,
        resampling: str = "systematic",
        ess_threshold: float = 1.0,
        resampling_gradient: str = "stop",
        lookahead: bool = False,
        moves: int = 0,
        annealing: int = 0,
        keep_history: bool = False,
        pareto_k: bool = False,
        truncate: int | None = None,
        checkpoint_every: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be a StateSpaceModel or SwitchingModel, not {type(model).__name__}."
            )
        self.model, self.proposal = model, unnamed() if proposal is None else proposal
        self.num_particles = require_count("num_particles", num_particles)
        self.resampling, self.ess_threshold = resampling, ess_threshold
        self.resampling_gradient, self.lookahead = resampling_gradient, lookahead
        self.moves, self.annealing = moves, annealing
        self.keep_history, self.pareto_k = keep_history, pareto_k
        self.truncate = None if truncate is None else require_count("truncate", truncate)
        self.checkpoint_every = checkpoint_every
        if checkpoint_every is not None:
            require_count("checkpoint_every", checkpoint_every)
        self._runner = Runner()
        self._sampler()

    def compile(self) -> "ParticleFilter":  # type: ignore[override]
        """Run the model and the proposal as compiled code from now on, with the same results."""
        self._runner = Runner(compiled=True)
        return self

    def forward(
        self,
        y: Any,
        inputs: Any = None,
        generator: torch.Generator | None = None,
        monitor: Monitor | None = None,
        *,
        state: FilterState | None = None,
        keep_history: bool | None = None,
        initial: Any = None,
    ) -> FilterResult:
        """Filter whole sequences.

        Args:
            y: Shape ``(T, [B], m)``, or ``(T, [B], ...)`` for images, with NaN where missing.
            inputs: Shape ``(T, [B], k)``; or a dict, each of shape ``(T or 1, [B or 1], ...)``.
            generator: The source of noise; torch's global one by default.
            monitor: Called with the state after each step.
            state: Where an earlier call left off. Without it, ``y[0]`` observes the initial state.
            keep_history: Overrides the filter's setting.
            initial: Overrides the model's start: a ``Distribution``, or particles ``([B], N, d)``.
        """
        history = self.keep_history if keep_history is None else keep_history
        return self._filter(y, inputs, generator, monitor, state, initial, history, online=False)

    def step(
        self,
        y: Any,
        state: FilterState | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
        monitor: Monitor | None = None,
        *,
        initial: Any = None,
    ) -> FilterState:
        """Take in one observation, of shape ``(m,)`` or ``(B, m)``. ``state`` is not changed."""
        after = self._filter(
            y, inputs, generator, monitor, state, initial, False, online=True
        ).state
        assert after is not None
        return after

    @torch.compiler.disable
    def smooth(
        self,
        y: Any,
        num_paths: int | None = None,
        inputs: Any = None,
        generator: torch.Generator | None = None,
        *,
        method: str = "exact",
        initial: Any = None,
    ) -> Tensor:
        """Draw equally weighted paths ``(T, [B], M, d)`` given all of ``y``, without gradients.

        Args:
            y: As for ``forward``.
            num_paths: M; the number of particles by default.
            inputs: As for ``forward``.
            generator: The source of noise.
            method: "exact" backward simulation costs N M per step, and "mcmc" costs N + M.
            initial: As for ``forward``.
        """
        count = self.num_particles if num_paths is None else require_count("num_paths", num_paths)
        with full_precision(self.model.like.device), torch.no_grad():
            series, bound = self.model.prepare(y, inputs, self._runner, initial=initial)
            self._require_room(series, bound.dimension, len(series.y) * (bound.dimension + 2))
            states: list[FilterState] = []
            self(y, inputs, generator, states.append, keep_history=False, initial=initial)
            paths = series.y.new_zeros(0, series.y.shape[1], count, bound.dimension)
            if states:
                states = [s if series.batched else s.apply(lambda x: x[None]) for s in states]
                random = Random.like(series.y, generator)
                paths = backward_paths(bound, states, series.inputs, count, method, random)
        return paths if series.batched else paths[:, 0]

    def _choose_proposal(self, demands: Demands) -> None:
        chosen = proposal_for(self.proposal, demands, flowing=bool(self.annealing))
        if chosen is not self.proposal:
            self.proposal = chosen

    def _sampler(self) -> ImportanceSampler:
        resampler = Resampler(self.resampling, self.ess_threshold, self.resampling_gradient)
        if resampler.gradient == "transport" and (
            self.lookahead or isinstance(self.model, SwitchingModel)
        ):
            raise ValueError(
                "lookahead and modes need ancestors, which transport resampling lacks."
            )
        return ImportanceSampler(
            self.proposal, resampler, self.moves, self.annealing, self.pareto_k
        )

    def _require_room(self, series: Series, dimension: int, per_particle: int) -> None:
        steps, batch = series.y.shape[:2]
        require_memory(
            batch * (self.num_particles * per_particle + 2 * steps * dimension**2),
            series.y,
            f"{self.num_particles:,} particles × {batch:,} sequence(s) × {dimension} dimension(s)",
            "Lower num_particles or the batch size, or filter fewer steps at a time.",
        )

    @torch.compiler.disable
    def _filter(
        self,
        y: Any,
        inputs: Any,
        generator: torch.Generator | None,
        monitor: Monitor | None,
        state: FilterState | None,
        initial: Any,
        history: bool,
        online: bool,
    ) -> FilterResult:
        with full_precision(self.model.like.device):
            first_step = 0 if state is None else state.step + 1
            series, bound = self.model.prepare(
                y, inputs, self._runner, first_step=first_step, online=online, initial=initial
            )
            size, demands = bound.dimension, bound.demands(starting=state is None)
            self._choose_proposal(demands)
            sampler = self._sampler()
            entries = sampler.entries(size, series.y.shape[2], demands.linear)
            self._require_room(series, size, entries + history * 2 * len(series.y) * (size + 2))
            if state is None:
                bound.inspect(series, not isinstance(self.proposal, BootstrapProposal))
            else:
                state = _resume(state, series, (self.num_particles, size), bool(bound.modes))
            filter_step = FilterStep(bound, sampler, self.num_particles, self.lookahead)
            if not len(series.y):
                return _result(state, _no_steps(filter_step, series.y, history), series)
            watch = monitor and (lambda state: monitor(_as_given(state, series)))
            loop = TimeLoop(
                filter_step, self.model, history, self.truncate, self.checkpoint_every, watch
            )
            state, columns = loop(state, series.y, series.inputs, Random.like(series.y, generator))
            self.proposal.review(
                shares_of({k: columns[k] for k in filter_step.reports}, self.num_particles)
            )
            return _result(state, columns, series)


def _as_given(state: FilterState, series: Series) -> FilterState:
    return state if series.batched else state.apply(lambda tensor: tensor[0])


def _resume(state: FilterState, series: Series, shape: tuple[int, int], modal: bool) -> FilterState:
    """Check a caller's state against the run, and give it a batch axis and the model's dtype."""
    expected = (series.y.shape[1], *shape) if series.batched else shape
    if state.particles.shape != expected or (state.modes is not None) != modal:
        raise ValueError(
            f"state has particles of shape {tuple(state.particles.shape)}, but this filter and "
            f"observations of shape {series.given} need {expected}, "
            f"{'with' if modal else 'without'} modes."
        )

    def convert(tensor: Tensor) -> Tensor:
        tensor = tensor.to(series.y if tensor.is_floating_point() else series.y.device)
        tensor = tensor.clone() if tensor.is_inference() else tensor
        return tensor if series.batched else tensor[None]

    return state.apply(convert)


def _no_steps(filter_step: FilterStep, y: Tensor, history: bool) -> Columns:
    size, count = filter_step.bound.dimension, filter_step.count
    shapes: dict[str, tuple[int, ...]] = {"mean": (size,), "covariance": (size, size), "ess": ()}
    shapes |= dict.fromkeys(filter_step.reports, ())
    if history:
        shapes |= {"particles": (count, size), "log_weights": (count,), "ancestors": (count,)}
    return {name: y.new_zeros(*y.shape[:2], *shape) for name, shape in shapes.items()}


def _result(state: FilterState | None, columns: Columns, series: Series) -> FilterResult:
    total = series.y.new_zeros(series.y.shape[1]) if state is None else state.log_likelihood
    if not series.batched:
        total, columns = total[0], {name: column[:, 0] for name, column in columns.items()}
    named = {name: columns.pop(name) for name in SUMMARY + HISTORY if name in columns}
    last = state and _as_given(state, series)
    return FilterResult(log_likelihood=total, diagnostics=columns, state=last, **named)
