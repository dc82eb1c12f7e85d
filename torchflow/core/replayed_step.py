"""A step that is too large to compile into scalars, such as one with networks, as a replay."""

from collections.abc import Hashable
from typing import Any

from torch import Tensor

from ..inspection.captured_tensors import Slices
from ..inspection.fingerprint import Fingerprint
from ..kernels.replay.recorder import TapeRecorder
from ..kernels.replay.replay import Replay
from ..numerics.internals import lack
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..observers.base import Observer
from ..statespace.observations import Frame, Frames
from .step import Outcome
from .whole_step import WholeStep


class ReplayedStep(WholeStep):
    """Runs stretches of steps as a list of torch's operations, on any device.

    The list is recorded anew for each size of batch and of cloud. Observers are never part of it,
    since they do better on many steps at once.
    """

    falls_back_to_replay = serves_online = False
    speculative = False

    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> list[Outcome] | None:
        """Try first the shorter code for steps at which every sequence is resampled.

        After a blank row the weights are equal, and are not. Once that code has failed for another
        reason, as it does with one particle, this filter is not given that code again.
        """
        arguments = before, frames, start, stop, random, history
        memo, gaps = self.runner.memo, any(frames.some_blank[max(start - 1, 0) : stop])
        if before and not gaps and not memo.get(ReplayedStep):
            self.speculative = True
            if (parts := super().__call__(*arguments)) or self.obstacle:
                return parts
            memo[ReplayedStep] = True
        self.speculative = False
        return super().__call__(*arguments)

    def serves(self, carried: Columns | None) -> bool:
        starts = all(submodel.start.structure for submodel in self.step.bound.submodels)
        return not self.obstacle and (carried is not None or starts)

    def _failure(self) -> str | None:
        return lack() or self.runner.failures.get(ReplayedStep)

    def _model_obstacle(self) -> str | None:
        hidden = [function for function in self.step.bound.functions if function.unseen_effects]
        return f"{hidden[0].name} does more than torch's operations show" if hidden else None

    def _model_tensors(self) -> list[Tensor]:
        return self.step.bound.tensors

    def _compiles(self, observer: Observer) -> bool:
        return False

    def _kind_of(self, carried: Columns, given: list[Tensor]) -> Hashable:
        starts = () if carried else [m.start.structure for m in self.step.bound.submodels]
        shapes = [(name, value.shape, value.dtype) for name, value in carried.items()]
        rows = [(value.shape[1:], value.dtype, value.requires_grad) for value in given]
        return given[0].device, self.step.count, self.speculative, *starts, *shapes, *rows

    def _steps_per_call(self, scan: Any, batch: int) -> int:
        return scan.most_steps

    def _examples(self, carried: Columns, kind: Frame) -> tuple[Columns, list[Tensor]]:
        return carried, [kind.y, *kind.inputs.values()]

    def _built(self, step: Any, carried: Columns, given: list[Tensor], slices: Slices) -> Any:
        record = TapeRecorder(step, carried, given, self.held, slices, self.speculative)
        replay = Replay(record)
        try:
            replay.accelerate(record, self.backend)
        except Exception as error:  # torch can still run the operations one by one
            self.runner.give_up(Replay, error)
        return replay

    def _marks(self) -> Any:
        """Return what shows a change by the step, also by a hook on one of the model's modules."""
        prints = [
            Fingerprint(f.call.function)
            for f in self.step.bound.functions
            if hasattr(f.call, "function")
        ]
        return super()._marks(), [(p.marks, p.versions) for p in prints]
