"""The base of every filter: the calls that users make, each handed to the one driver."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.internals import replace_submodule, transformed
from ..numerics.precision import full_precision
from ..numerics.tensors import needing_gradients, tensors_in
from ..restorable import Restorable
from ..statespace.base_model import Model
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.conversion import to_tensor
from ..statespace.episodes import Episodes
from ..statespace.observations import Series
from .binding import prepare_run
from .call import Call
from .driver import Run
from .forecast import Forecast
from .forecasting import forecast
from .monitoring import Monitor
from .plan import Outdated, Plan
from .result import FilterResult
from .routes import in_part
from .row import Row
from .state import FilterState
from .step import CallNotes, FilterStep
from .user_step import UserStep

_MOST_PLANS = 16  # that a filter keeps


class Filter(Restorable):
    """The base of every filter. To write your own, define ``start`` and ``advance``.

    Those two work on one step of a batch of sequences. This class gives them whole sequences with
    or without a batch axis, online use, forecasts, checkpoints, compilation and monitors.
    ``docs/writing-parts.md`` has an example.

    Args:
        model: The system. The filter follows its dtype and device.
        keep_history: Keep every step's particles and weights in the result.
        truncate: Cut gradients through the carried state after this many steps.
        checkpoint_every: Keep no graph, and recompute this many steps at a time in ``backward``.
        innovations: Report each observation less its prediction, and the covariance of that.
        alarms: Report ``lost``, ``collapsed`` and ``unreliable``, and warn when one is raised.
    """

    _bookkeeping = ("_runner",)
    _least_paths = 1  # of a forecast

    def __init__(
        self,
        model: Model,
        *,
        keep_history: bool = False,
        truncate: int | None = None,
        checkpoint_every: int | None = None,
        innovations: bool = False,
        alarms: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be a StateSpaceModel or SwitchingModel, not {type(model).__name__}."
            )
        self.model, self.keep_history = model, keep_history
        self.truncate, self.checkpoint_every = (
            None if steps is None else require_count(name, steps)
            for name, steps in (("truncate", truncate), ("checkpoint_every", checkpoint_every))
        )
        self.innovations, self.alarms = innovations, alarms
        self._runner = Runner()

    def start(self, row: Row) -> tuple[Any, dict[str, Tensor]]:
        """Take in the first observation, which is of the initial state. Return as ``advance`` does.

        Args:
            row: The observations of B sequences, and the model. ``row.prior(N)`` and
                ``row.draw(N)`` give the initial state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start(self, row).")

    def advance(self, carried: Any, row: Row) -> tuple[Any, dict[str, Tensor]]:
        """Move the estimate on by one step, and take in that step's observation.

        Args:
            carried: What the last step returned to be carried.
            row: The observations of B sequences, and the model.

        Returns:
            The state to carry, and a dict to report. The state is a tensor, or tuples and dicts of
            tensors. The report has this step's ``log_likelihood (B,)``; either ``mean (B, d)`` and
            ``covariance (B, d, d)``, or ``particles (B, N, d)`` and any ``log_weights (B, N)``; and
            any diagnostics. Every tensor has a first axis of length B.
        """
        raise NotImplementedError(f"{type(self).__name__} must define advance(self, carried, row).")

    def compile(self, backend: str | None = None) -> Self:  # type: ignore[override]
        """Run as compiled code from now on, with the same results, and return the filter.

        Without this call, a filter compiles itself once its work would repay that. Printing it
        shows by which route its last call ran, and why not by a faster one.

        Args:
            backend: "native", the default on a CPU, or "cuda", the default on a GPU. On CPU tensors
                "cuda" runs the same CUDA source on the host, slowly, which is for tests. "eager"
                never compiles.
        """
        self._runner = Runner(backend != "eager", backend)
        return self

    @torch.compiler.disable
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
        lengths: Any = None,
        reset: Any = None,
    ) -> FilterResult:
        """Filter whole sequences.

        Args:
            y: Shape ``(T, [B], m)``, or ``(T, [B], ...)`` for images, with NaN where missing.
            inputs: Shape ``(T, [B], k)``; or a dict, each of shape ``(T or 1, [B or 1], ...)``.
            generator: The source of noise; torch's global one by default.
            monitor: A function that is called with the ``FilterState`` after each step.
            state: Where an earlier call left off. Without it, ``y[0]`` observes the initial state.
            keep_history: Overrides the filter's setting of that name.
            initial: Overrides the model's start: a ``Distribution``, or particles ``([B], N, d)``.
            lengths: Each sequence's number of rows, shape ``([B])``. Later rows are not read, and
                the result's ``state`` is each sequence's at its own end.
            reset: Marks the rows that observe a fresh start, as ``y[0]`` does; shape ``(T, [B])``.
                The log-likelihood goes on through them.
        """
        history = self.keep_history if keep_history is None else keep_history
        self.model.follow(y, inputs, False)
        data = y, inputs, _carried(state, initial, reset), generator, monitor, initial
        return self._call(Call(*data, Episodes(reset, lengths), False, history))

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
        reset: Any = None,
    ) -> FilterState:
        """Take in one observation, and return the next state. The given ``state`` is not changed.

        In ``eval()`` mode it keeps no graph, unless the data themselves require a gradient.

        Args:
            y: Shape ``([B], m)``, with NaN where missing.
            state: What the last call returned; None for the first observation.
            inputs: This step's inputs, of shape ``([B], k)``, or a dict of them.
            generator: The source of noise; torch's global one by default.
            monitor: A function that is called with the new state.
            initial: Overrides the model's start, at the first observation or at a reset.
            reset: Marks the sequences in which ``y`` observes a fresh start, shape ``([B])``.
        """
        self.model.follow(y, inputs, True)
        data = y, inputs, _carried(state, initial, reset), generator, monitor, initial
        call = Call(*data, Episodes(reset), True, False)
        if self.training or transformed() or needing_gradients(tensors_in([y, inputs, initial])):
            return self._call(call)
        with torch.no_grad():  # or each state would keep the graph of all before it
            return self._call(call)

    @torch.compiler.disable
    def forecast(
        self,
        state: FilterState,
        steps: int,
        inputs: Any = None,
        generator: torch.Generator | None = None,
        num_samples: int | None = None,
    ) -> Forecast:
        """Predict the states and observations that follow a state, if nothing more is observed.

        Args:
            state: Where to go on from, such as ``result.state``.
            steps: How many steps ahead to look.
            inputs: The inputs of those steps, shape ``(steps, [B], k)``, or a dict of them.
            generator: The source of noise; torch's global one by default.
            num_samples: How many paths to draw. By default there is one for each particle, or 100.
        """
        wanted = None if num_samples is None else require_count("num_samples", num_samples)
        return forecast(
            self, _checked(state), require_count("steps", steps), inputs, generator, wanted
        )

    def smooth(self, y: Any, *arguments: Any, **options: Any) -> Tensor:
        """Draw paths given all of ``y``. Only particle filters and Gaussian filters can."""
        raise TypeError(
            f"{type(self).__name__} has no smoother. Use ParticleFilter or GaussianFilter."
        )

    def smooth_moments(self, y: Any, *arguments: Any, **options: Any) -> Any:
        """Return each state's moments given all of ``y``, if the filter can ``smooth``."""
        return self.smooth(y)

    def extra_repr(self) -> str:
        if last := self._runner.notes(CallNotes).route:
            return last
        if not self._runner.compiled:
            return "eager until compiling would pay" if self._runner.automatic else "eager"
        return in_part(obstacle) if (obstacle := self._obstacle()) else "compiled at the next call"

    @property
    def _is_users(self) -> bool:
        """Whether a user's own code takes the steps, or proposes."""
        return type(self).advance is not Filter.advance

    def _quiet(self) -> Self:
        """Return a twin that reports only what it must."""
        twin = with_model(self, self.model)
        twin.alarms = twin.innovations = twin.keep_history = False
        return twin

    def _obstacle(self) -> str | None:
        """Return the option that keeps the whole step from being compiled, if there is one."""
        return None

    def _call(self, call: Call) -> Any:
        """Serve a call by the plan for such calls. If there is none that holds, bind the filter."""
        if torch.is_inference_mode_enabled():
            with full_precision(self.model.like.device):
                return Filter._call(self, call)
        state, online, usual = call.state, call.online, call.initial is None and not transformed()
        y, plans = to_tensor("observations", call.y, self.model.like), self._runner.plans
        call = call if y is call.y else call._replace(y=y)
        absent = call.inputs is None, call.episodes.reset is None, call.episodes.lengths is None
        kind = y.shape, absent, online, call.history, torch.is_grad_enabled()
        key = kind, state and state.log_weights.shape[-1]

        def bind() -> Run:
            return prepare_run(self, y, call.inputs, **call.options)

        if (plan := usual and plans.get(key)) and plan.lock.acquire(blocking=False):
            try:
                if plan.holds():
                    return plan(call, bind)
            except Outdated:
                pass
            finally:
                plan.lock.release()
        plan = Plan(run := bind(), usual and run.series.given == y.shape)
        found = plan(call, bind, run.series)
        if plan.reusable:
            if len(plans) >= _MOST_PLANS:
                plans.clear()
            plans[key] = plan
            if online and state is None and plan.bound.traits(True) == plan.bound.traits(False):
                plans[kind, found.log_weights.shape[-1]] = plan  # it serves the next step too
        return found

    def _bind(
        self, y: Any, inputs: Any, history: bool, after: Any, **options: Any
    ) -> tuple[Series, FilterStep]:
        """Read the data, and return them with the step that is to go on ``after`` a state.

        The ``options`` are for ``model.prepare``.
        """
        series, bound = self._bind_state_space(y, inputs, options)
        if not series.first_step:  # inputs that the model ignores may be for the filter itself
            bound.inspect(replace(series, inputs={}), derivatives=False)
        return series, UserStep(bound, 1, self)

    def _bind_state_space(
        self, y: Any, inputs: Any, options: dict[str, Any]
    ) -> tuple[Series, BoundStateSpaceModel]:
        series, bound = self.model.prepare(y, inputs, self._runner, **options)
        if not isinstance(bound, BoundStateSpaceModel):
            raise TypeError(
                f"{type(self).__name__} cannot serve a SwitchingModel. "
                "Use ParticleFilter or GaussianFilter."
            )
        return series, bound


def _checked(state: Any) -> FilterState:
    if not isinstance(state, FilterState):
        raise TypeError(f"Pass a state, such as result.state, not a {type(state).__name__}.")
    return state


def _carried(state: Any, initial: Any, reset: Any) -> FilterState | None:
    if not (state is None or initial is None) and reset is None:
        raise ValueError(
            "Pass state to go on, or initial to start afresh. With both, pass reset too, to mark "
            "the sequences that start afresh."
        )
    return None if state is None else _checked(state).as_carried()


def with_model(owner: Filter, model: Model) -> Any:
    """Return a filter with the same parts and settings, for another model."""
    twin = copy.copy(owner)
    replace_submodule(twin, "model", model)
    twin._runner = copy.copy(owner._runner)
    return twin
