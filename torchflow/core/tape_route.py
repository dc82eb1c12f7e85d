"""The route on which a step is a recorded list of torch's operations, which suits networks."""

from collections.abc import Hashable
from functools import partial

from torch import Tensor

from ..inspection.captured_tensors import Slices
from ..inspection.guard import Guard
from ..kernels.replay.recorder import TapeRecorder
from ..kernels.replay.replay import Replay
from ..numerics.internals import lack
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..observers.base import Observer
from ..statespace.observations import Frame, Frames
from .compiled_route import CompiledRoute
from .step import CallNotes, Outcome


class TapeRoute(CompiledRoute):
    """Replays torch's operations, on any device. They are recorded for each size of the cloud.

    Observers are never part of it, since they do better on many steps at once.

    Attributes:
        speculative: Whether the code that is asked for counts on every sequence being resampled.
    """

    name, speculative = "tape", False

    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> Outcome | None:
        """Try first the shorter code for steps at which every sequence is resampled.

        After a blank row the weights are equal, and are not. Once that code has failed for another
        reason, as it does with one particle, this filter is not given that code again.
        """
        arguments = before, frames, start, stop, random, history
        notes = self.runner.notes(CallNotes)
        gaps = any(frames.some_blank[max(start - 1, 0) : stop if before else None])
        self.speculative = notes.speculates and not gaps
        if self.speculative:
            if (made := super().__call__(*arguments)) or not (before and self.serves(before)):
                return made
            notes.speculates = self.speculative = False
        return super().__call__(*arguments)

    def most_steps(self, code: Replay) -> int:
        return code.most_steps

    def _failure(self) -> str | None:
        return lack() or self.runner.failures.get(TapeRoute)

    def _model_obstacle(self) -> str | None:
        hidden = self.step.bound.with_unseen_effects()
        return f"{hidden.name} does more than torch's operations show" if hidden else None

    def _compiles(self, observer: Observer) -> bool:
        return False

    def _kind_of(self, carried: Columns, given: list[Tensor]) -> Hashable:
        shapes = frozenset((name, value.shape, value.dtype) for name, value in carried.items())
        rows = [(value.shape, value.dtype, value.requires_grad) for value in given]
        return self.step.count, self.speculative and bool(carried), shapes, *rows

    def _examples(self, carried: Columns, kind: Frame) -> tuple[Columns, list[Tensor]]:
        return carried, [kind.y, *kind.inputs.values()]

    def _guards(self) -> list[Guard]:
        """A hook on one of the model's modules may make a change too."""
        own = [getattr(f.call, "function", None) for f in self.step.bound.functions]
        return [*super()._guards(), *map(Guard, filter(None, own))]

    def _built(
        self, kind: Frame, carried: Columns, given: list[Tensor], held: list[Tensor], slices: Slices
    ) -> Replay:
        step = partial(self._one_step, kind, self.step.count, random=Random.private(kind.y))
        replay = Replay(
            record := TapeRecorder(step, carried, given, held, slices, self.speculative)
        )
        try:
            replay.accelerate(record, self.backend)
        except Exception as error:  # torch can still run the operations one by one
            self.runner.give_up(Replay, error)
        return replay

    def _run(
        self,
        code: Replay,
        carried: Columns,
        given: list[Tensor],
        held: list[Tensor],
        random: Random,
        history: bool,
        count: int | None = None,
    ) -> Columns:
        with random.rewound_on_error():
            return code(carried, given, held, random.ahead(len(given[0]), code.noise_size()))


class OneStep:
    """A tape for one step, with the ways of a ``Launch``.

    Args:
        code: The tape.
        carried: Examples of what the step is carried, with a batch axis.
        y: An example of its observations, shape ``(1, B, m)``.
        batched: Whether the caller's tensors have the batch axis.
    """

    steps, kept = 1, ()

    def __init__(self, code: Replay, carried: Columns, y: Tensor, batched: bool) -> None:
        self.code, self.batched, self.shape, self.device = code, batched, y.shape, y.device
        self.carried = [
            (k, carried[k].shape[not batched :], carried[k].dtype) for k in code.carried
        ]
        self.names, self.noise_size = code.names, code.noise_size()
        self.differentiable = bool(code.reached)

    def __call__(self, tensors: list[Tensor], random: Random | None) -> Columns:
        """Return the results of the carried, the given and the held tensors; or raise ``Fault``."""
        first = len(self.carried)
        tensors[first] = tensors[first].reshape(self.shape)
        if not self.batched:
            tensors[:first] = [tensor[None] for tensor in tensors[:first]]
        random = random or Random.like(tensors[first], None)
        with random.rewound_on_error():
            made = self.code.once(tensors, random.ahead(self.noise_size))
        return made if self.batched else {name: value[0] for name, value in made.items()}
