"""The particle filter as a module."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.diagnostics import shares_of
from ..core.driver import TimeLoop
from ..core.forecast import Forecast, simulate_on
from ..core.monitoring import Monitored
from ..core.online import Online
from ..core.result import FilterResult
from ..core.state import FilterState
from ..core.state_conversion import converted, no_steps, result_of, resumed
from ..kernels import Runner
from ..numerics.errors import require_choice, require_count
from ..numerics.guards import require_memory
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..observers.alarm_warnings import warn_of
from ..observers.innovations import NO_PREDICTION
from ..proposals import BootstrapProposal, Proposal
from ..proposals.choice import proposal_for, unnamed
from ..restorable import Restorable
from ..statespace.bound_model import BoundModel
from ..statespace.conversion import component_numbers
from ..statespace.inputs import prepare_inputs
from ..statespace.model import Model
from ..statespace.observations import Series
from ..statespace.switching import SwitchingModel
from ..update.model_traits import ModelTraits
from .particle_step import FilterStep
from .resampling import Resampler
from .sampler import ImportanceSampler
from .smoothing import backward_paths, states_in

_FEWEST_FUSED = 8  # steps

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
        marginalise: Components in which the model is linear given the others, or "auto" to find
            them. Each particle then carries their exact Gaussian in place of a draw.
        innovations: Report each observation less its prediction, and the covariance of that.
    """

    _alarmed: frozenset[str] = frozenset()  # the alarms that have been warned of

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
        marginalise: Sequence[int] | str = (),
        innovations: bool = False,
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
        self.marginalise, self.innovations = marginalise, innovations
        self._runner = Runner()
        self._sampler()

    def compile(self, backend: str | None = None) -> "ParticleFilter":  # type: ignore[override]
        """Run the model and the proposal as compiled code from now on, with the same results.

        Args:
            backend: "native", the default on a CPU, or "drjit", the default on CUDA.
        """
        self._runner = Runner(True, backend)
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
                Like that start, it plays no part once there is a ``state``.
        """
        history = self.keep_history if keep_history is None else keep_history
        return self._filter(y, inputs, generator, monitor, state, initial, history, online=False)

    @torch.compiler.disable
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
        memo = self._runner.memo
        kept = memo.pop(Online, None) if initial is None else None  # no other thread has it now
        if kept and (after := kept.step(self, y, state, inputs, generator)):
            memo[Online] = kept
            if monitor:
                monitor(after)
            return after
        result = self._filter(y, inputs, generator, monitor, state, initial, False, True, kept)
        assert result.state is not None
        return result.state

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
                "ancestral" only follows the particles' own ancestors.
            initial: As for ``forward``.
        """
        count = self.num_particles if num_paths is None else require_count("num_paths", num_paths)
        with torch.no_grad():
            result = self(y, inputs, generator, keep_history=True, initial=initial)
            return self._paths(result, y, inputs, generator, initial, count, method)

    def _paths(
        self,
        result: FilterResult,
        y: Any,
        inputs: Any,
        generator: torch.Generator | None,
        initial: Any,
        count: int,
        method: str,
    ) -> Tensor:
        with full_precision(self.model.like.device):
            series, bound = self._prepare(y, inputs, initial=initial)
            paths = series.y.new_zeros(0, series.y.shape[1], count, bound.dimension)
            if states := states_in(result, series.batched):
                random = Random.like(series.y, generator)
                paths = backward_paths(bound, states, series.inputs, count, method, random)
        return paths if series.batched else paths[:, 0]

    @torch.compiler.disable
    def forecast(
        self,
        state: FilterState,
        steps: int,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Forecast:
        """Predict the next states and observations. ``inputs`` are those of the steps to come."""
        if not isinstance(state, FilterState):
            raise TypeError(f"Pass a state, such as result.state, not a {type(state).__name__}.")
        like, shape = self.model.like, tuple(state.log_weights.shape)
        batch, steps = shape[0] if shape[1:] else None, require_count("steps", steps)
        with full_precision(like.device):
            given = prepare_inputs(inputs, steps, batch, like, state.step + 1)
            bound = self.model.bind(given, self._runner)
            start = converted(state, like, bound, shape, "this filter's forecasts")
            found = simulate_on(bound, start, given, steps, Random.like(like, generator))
        if batch is None:
            found = replace(found, **{k: x[:, 0] for k, x in vars(found).items() if x is not None})
        if state.marginalised and bound.knows_shape:  # their moments need not be estimated
            unseen = like.new_full((steps, *shape[:-1], *bound.shape), torch.nan)
            exact = self(unseen, inputs, generator, state=state, keep_history=False)
            found.mean, found.covariance = exact.mean, exact.covariance
        return found

    def _prepare(self, y: Any, inputs: Any, **options: Any) -> tuple[Series, BoundModel]:
        return self.model.prepare(y, inputs, self._runner, marginalise=self._listed(), **options)

    def _listed(self) -> tuple[int, ...] | str:
        if isinstance(self.marginalise, str):
            require_choice("marginalise", self.marginalise, ("auto",))
            return self.marginalise
        return component_numbers(
            "marginalise", () if self.marginalise is None else self.marginalise
        )

    def _choose_proposal(self, traits: ModelTraits) -> None:
        chosen = proposal_for(self.proposal, traits, flowing=bool(self.annealing))
        if chosen is not self.proposal:
            self.proposal = chosen

    def _sampler(self) -> ImportanceSampler:
        resampler = Resampler(self.resampling, self.ess_threshold, self.resampling_gradient)
        inherited = self._listed() or self.lookahead or isinstance(self.model, SwitchingModel)
        if resampler.gradient == "transport" and inherited:
            raise ValueError(
                "marginalise, lookahead and modes need ancestors, which transport resampling lacks."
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
        kept: Online | None = None,
        around: Callable[[TimeLoop], Any] = lambda loop: loop,
    ) -> FilterResult:
        first_step = 0 if state is None else state.step + 1

        def prepare() -> tuple[Series, FilterStep]:
            series, bound = self._prepare(
                y, inputs, first_step=first_step, online=online, initial=initial
            )
            return series, self._step_for(series, bound, history, starting=state is None)

        with full_precision(self.model.like.device):
            (series, filter_step), count = prepare(), self.num_particles
            bound, random = filter_step.bound, Random.like(series.y, generator)
            last = state and resumed(state, series, bound, count, random)
            if not len(series.y):
                return result_of(last, no_steps(filter_step, series.y, history), series)
            watch = monitor and Monitored(monitor, self, filter_step, prepare, series.batched)
            fusing = self._runner.is_native(series.y) and (online or len(series.y) >= _FEWEST_FUSED)
            options = history, self.truncate, self.checkpoint_every, watch, fusing
            loop = TimeLoop(filter_step, self.model, *options)
            last, columns = around(loop)(last, series.y, series.inputs, random)
            self.proposal.review(shares_of({k: columns[k] for k in filter_step.reports}, count))
            # A run gets each warning once. So does a model that is being trained, in all its runs.
            afresh = state is None and not any(tensor.requires_grad for tensor in bound.tensors)
            afresh &= not any(parameter.requires_grad for parameter in self.parameters())
            self._alarmed = warn_of(
                bound, columns, first_step, frozenset() if afresh else self._alarmed
            )
            if online and initial is None:
                self._runner.memo[Online] = Online.after(self, loop.whole, series, kept)
            return result_of(last, columns, series)

    def _step_for(
        self, series: Series, bound: BoundModel, history: bool, starting: bool
    ) -> FilterStep:
        size, traits = bound.dimension, bound.traits(starting)
        self._choose_proposal(traits)
        sampler, width, held = (
            self._sampler(),
            series.y.shape[2],
            size + 2 + len(bound.marginalised) ** 2,
        )
        entries = sampler.entries(size, width, traits.linear) + self.innovations * 4 * size * width
        self._require_room(series, size, entries + history * 2 * len(series.y) * held)
        if self.innovations and not bound.knows_shape:
            raise ValueError(NO_PREDICTION)
        if starting:
            bound.inspect(series, not isinstance(self.proposal, BootstrapProposal))
        return FilterStep(bound, sampler, self.num_particles, self.lookahead, self.innovations)
