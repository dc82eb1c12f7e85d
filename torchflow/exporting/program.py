"""One step of a filter as a ``torch.export`` program, whose state is one plain tensor."""

import json
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.driver import Run
from ..core.step import TOTALS
from ..inspection.packing import Key
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord, recorded_by
from ..numerics.errors import first_line, pass_on_memory_error
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import Columns, choose, finite
from .checking import MOST_STEPS, Dealt, agrees, require_agreement
from .graphs import AnyBatch, loop
from .project import FORMAT
from .recording import first_frame, refusal, with_restarts

_OUTPUTS = "mean", "covariance", "mode_probabilities", "ess", "log_likelihoods"
_SIZES = (17, 19), (23, 29)  # of batches to trace, and others in case a model has such a size


class _Recorder:
    """Stands in for draws and for checks, as those of the compiled routes do."""

    one_particle, keeps_operations, speculative = False, True, False
    loop = staticmethod(loop)

    def __init__(self, dealt: Random | None, like: Tensor) -> None:
        self.dealt, self.like, self.drawn, self.conditions = dealt, like, 0, list[Tensor]()

    def normal(self, shape: Sequence[int], varying: bool) -> Tensor:
        self.drawn += math.prod(shape)
        return self.dealt.normal(*shape) if self.dealt else self.like.new_full(shape, 0.5)

    def assume(self, holds: Tensor) -> None:
        self.conditions.append(holds)

    def exactly(self) -> AbstractContextManager[Any]:
        return nullcontext()


class _Step:
    """A bound filter's step on flat tensors. Its run must have been prepared for resets."""

    def __init__(self, run: Run) -> None:
        self.step, self.frame, self.observers = run.step, first_frame(run), run.step.observers
        self.inputs = {k: v for k, v in self.frame.inputs.items() if k is not Key.RESET}
        blank = torch.full_like(self.frame.y, math.nan)  # the file is to hold none of the readings
        self.frame = replace(self.frame, y=blank, blank=blank.isnan().all(1))
        carried = self.step(None, self.frame, Random.private(blank))[0]
        self.example = {name: value for name, value in carried.items() if name not in TOTALS}
        self.state, self.row = self.flat(self.example), self.flat(self.inputs)
        reset = self.state.new_ones(1, dtype=torch.bool)
        with recorded_by(counter := _Recorder(None, self.state)):
            made = self.made(self.state, self.frame.y, self.row, reset, Random.private(self.state))
        self.noise, self.names = counter.drawn, [name for name in _OUTPUTS if name in made]

    def flat(self, named: Columns, batch: int = 1) -> Tensor:
        """Return tensors end to end, in the model's dtype."""
        parts = [value.reshape(batch, -1).to(self.frame.y) for value in named.values()]
        return torch.cat(parts or [self.frame.y.new_zeros(batch, 0)], 1)

    def made(
        self, state: Tensor, y: Tensor, inputs: Tensor, reset: Tensor, random: Random
    ) -> Columns:
        """Return all that the step makes."""
        before = _pieces(choose(reset, self.state, state), self.example) | dict.fromkeys(
            TOTALS, torch.zeros_like(y[:, 0])
        )
        given = _pieces(inputs, self.inputs) | {Key.RESET: reset[:, None]}
        frame = replace(self.frame, step=1, y=y, inputs=given, blank=y.isnan().all(1))
        carried, report = self.step(before, frame, random)
        made = carried | report
        for observer in self.observers:
            found = observer(before, {k: v[None] for k, v in made.items()}, y[None], {}, 1)
            made |= {name: column[0] for name, column in found.items()}
        return made

    def __call__(
        self, state: Tensor, y: Tensor, inputs: Tensor, noise: Tensor, reset: Tensor
    ) -> Any:
        """Return the next state, whether each sequence's step held, and then the ``names``."""
        dealt = Dealt(y.dtype, y.device, None, [noise])
        with recorded_by(recorder := _Recorder(dealt, y)):
            made = self.made(state, y, inputs, reset, dealt)
        batch, held = len(y), ~y.isinf().any(1) & finite(made["log_likelihoods"])
        for condition in recorder.conditions:
            own = condition.ndim and condition.shape[0] % batch == 0
            held = held & (condition.reshape(batch, -1).all(1) if own else condition.all())
        after = self.flat({name: made[name] for name in self.example}, batch)
        return choose(held, after, state), held, *[made[name] for name in self.names]

    def examples(self, batch: int) -> tuple[Tensor, ...]:
        """Return arguments for a batch that starts."""
        rows = self.state, self.frame.y, self.row, self.state.new_zeros(1, self.noise)
        return *(row.repeat(batch, 1) for row in rows), self.state.new_ones(batch, dtype=torch.bool)


def _pieces(flat: Tensor, like: Columns) -> Columns:
    pieces = flat.split([value.numel() for value in like.values()], 1) if like else ()
    return {
        k: piece.reshape(len(flat), *v.shape[1:]).to(v.dtype)
        for (k, v), piece in zip(like.items(), pieces, strict=True)
    }


class _Program(nn.Module):
    def __init__(self, graph: AnyBatch, names: list[str]) -> None:
        super().__init__()
        self.step = graph
        self.names = [
            "state",
            "ok",
            *(name.removesuffix("s") if name == "log_likelihoods" else name for name in names),
        ]

    def forward(
        self, state: Tensor, y: Tensor, inputs: Tensor, noise: Tensor, reset: Tensor
    ) -> Any:
        return dict(zip(self.names, self.step(state, y, inputs, noise, reset), strict=True))


def _traced(step: _Step) -> AnyBatch:
    try:
        return AnyBatch(lambda s, y, u, e, r: step(s, y, u, e, r), [*map(step.examples, _SIZES[0])])
    except Unsupported:
        return AnyBatch(lambda s, y, u, e, r: step(s, y, u, e, r), [*map(step.examples, _SIZES[1])])


def write_program(run: Run, reference: Run, path: Path) -> None:
    """Write a run's step to a file, and compare what loads from it with the ``reference``'s."""
    if any(size for model in run.step.bound.submodels for size in model.start.sizes):
        raise refusal("each sequence or particle has its own start", True)
    if hidden := run.step.bound.with_unseen_effects():
        raise refusal(f"{hidden.name} does more than torch's operations show", True)
    try:
        with_restarts(run)
        step = _Step(run)
        batch, examples = {0: torch.export.Dim("batch", min=1)}, step.examples(2)
        module = _Program(_traced(step), step.names)
        program = torch.export.export(
            module,
            examples,
            dynamic_shapes=[batch] * 5,
            strict=False,
            prefer_deferred_runtime_asserts_over_guards=True,  # torch cannot prove min(2, 2 B) = 2
        )
    except CannotRecord as error:
        advice = "Try a folder, for C; or give the flow a fixed number of steps"
        raise refusal(f"a program cannot hold {error}. {advice}", True) from error
    except (Unsupported, RuntimeError) as error:
        pass_on_memory_error(error)
        raise refusal(first_line(error).rstrip("."), True) from error
    sizes = dict(
        zip(("state", "y", "inputs", "noise"), (x.shape[1] for x in examples), strict=False)
    )
    nodes = [node for part in program.graph_module.modules() for node in part.graph.nodes]
    for node in nodes:  # These would give away the author's paths and source.
        for key in ("stack_trace", "nn_module_stack", "from_node", "torch_fn"):
            node.meta.pop(key, None)
    program.example_inputs = (*map(torch.zeros_like, examples[:-1]), examples[-1]), {}
    with path.open("wb") as file:
        torch.export.save(
            program, file, extra_files={"torchflow.json": json.dumps({"format": FORMAT, **sizes})}
        )
    with path.open("rb") as file:
        _check(torch.export.load(file).module(), _Step(reference), reference, step.noise)


def _check(loaded: Any, step: _Step, run: Run, width: int) -> None:
    like, verdicts, state = run.series.y, [], torch.zeros_like(step.state)
    generator = private_generator(like)
    for t in range(min(len(like), MOST_STEPS)):
        frame, reset = run.series.frames[t], like.new_full((1,), t == 0, dtype=torch.bool)
        data = state, frame.y[:1], step.flat({key: frame.inputs[key][:1] for key in step.inputs})
        noise = torch.randn(1, width, generator=generator, dtype=like.dtype, device=like.device)
        found = loaded(*data, noise, reset)
        with run.step.bound.checks.set_aside():
            exact = step.made(*data, reset, Dealt(like.dtype, like.device, None, [noise]))
        found["log_likelihoods"], state = found["log_likelihood"], found["state"]
        verdicts.append(bool(found["ok"]) and agrees(found, exact))
    require_agreement(verdicts, width > 0, True)
