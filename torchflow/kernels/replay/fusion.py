"""Put one launch of our own code in the place of each group of a tape's operations."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor

from .groups import Group, Stage, groups_of
from .pieces import Piece
from .tape import Call, Tape, View


class Launch:
    """Stands for a group's operations. It takes the blocks that they need, and returns new ones.

    Args:
        run: Takes the addresses of the flag, of the other blocks, and of the new ones.
        made: An example of each new block.
    """

    def __init__(self, run: Callable[[list[int]], None], made: list[Tensor]) -> None:
        self.run, self.device = run, made[0].device if made else None
        self.made = [(block.shape, block.stride(), block.dtype) for block in made]

    def __call__(self, *blocks: Tensor) -> list[Tensor]:
        made = [torch.empty_strided(a, b, dtype=t, device=self.device) for a, b, t in self.made]
        self.run([*map(Tensor.data_ptr, (*blocks, *made))])
        return made


class Fusion(ABC):
    """What a back end makes of a tape's groups.

    Args:
        tape: The tape.
        intact: The block of a flag, which a launch clears if torch might raise an error.
        device: Where the launches run.

    Attributes:
        in_registers: The blocks that only one stage uses, and that so need no memory.
        within_groups: Those that only one group does.
    """

    def __init__(self, tape: Tape, intact: int, device: torch.device) -> None:
        self.tape, self.intact, self.device = tape, intact, device

    def fused(self, calls: Sequence[Call], kept: Collection[int]) -> list[Call]:
        """Return fewer calls, which fill the blocks to be ``kept`` as these do."""
        groups = groups_of(calls, self.tape, self.device, self.suits)
        made = {block for call in calls for block in call.results}.difference(kept)

        def used_once(users: list[Sequence[Call]]) -> set[int]:
            counts = Counter(
                k for own in users for k in {k for c in own for k in c.reads + c.writes}
            )
            return {block for block, count in counts.items() if count == 1 and block in made}

        stages = [[[piece.call for piece in s] for s in g.stages] or [[*g.calls]] for g in groups]
        self.in_registers = used_once([stage for own in stages for stage in own])
        self.within_groups = used_once([group.calls for group in groups])
        return [self._launch(group) if group.calls[1:] else group.calls[0] for group in groups]

    @abstractmethod
    def suits(self, group: Group, pieces: Sequence[Piece]) -> bool:
        """Return whether a group that some pieces have just joined would be quick."""

    @abstractmethod
    def build(self) -> None:
        """Compile the code, once all calls have been ``fused``."""

    @abstractmethod
    def _write(self, group: Group) -> tuple[list[int], list[int], Callable[[list[int]], None]]:
        """Write a group's code. Return the blocks that it is given and makes, and how to run it."""

    def _launch(self, group: Group) -> Call:
        given, made, run = self._write(group)
        changed = [k for k in given if any(k in call.writes for call in group.calls)]
        launch, reads = Launch(run, [self.tape.blocks[k] for k in made]), [self.intact, *given]
        return Call(launch, [*map(self.tape.whole, reads)], {}, [*made], reads, made + changed)

    def _written(self, stage: Stage) -> list[View]:
        """Return what a stage that goes entry by entry must write to memory."""
        views = {repr(v): v for p in stage for v in p.writes if v.block not in self.in_registers}
        return [*views.values()]


def runs_of(shape: Sequence[int], *strides: Sequence[int]) -> list[list[int]]:
    """Return the size and the strides of each run of axes that act as one, from the last."""
    runs: list[list[int]] = []
    for size, *steps in reversed([*zip(shape, *strides, strict=False)]):
        if runs and steps == [math.prod([runs[-1][0], step]) for step in runs[-1][1:]]:
            runs[-1][0] *= size
        else:
            runs.append([size, *steps])
    return runs
