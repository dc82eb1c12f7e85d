"""A step without particles, compiled so that each SIMD lane or GPU thread has its own sequence."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from torch import Tensor

from ...inspection.captured_tensors import Slices
from ...numerics.tensors import Columns
from ...numerics.user_code import surrounded
from .recorder import Recorder
from .scan import Scan

_MOST_UNROLLED = 40_000  # operations, with those of the gradient


class BatchScan(Scan):
    """A ``Scan`` whose loops run over the sequences. The step must draw no random numbers.

    ``fleeting`` names the results that, without history, may be those of the last step alone.
    """

    over_batch = True

    def __init__(
        self,
        step: Callable[[Columns, list[Tensor]], Columns],
        carried: Columns,
        given: Sequence[Tensor],
        held: Sequence[Tensor],
        slices: Slices,
        fleeting: Collection[str],
    ) -> None:
        super().__init__(step, carried, given, held, slices, ())
        assert not self.draws
        self.fleeting = fleeting

    def _varies(self, key: Any) -> bool:
        return key[0] != "held"

    def for_each_row(self, given: Sequence[Tensor]) -> Sequence[Tensor]:
        return [tensor.expand(-1, given[0].shape[1], *tensor.shape[2:]) for tensor in given]


class UnrolledScan(BatchScan):
    """A ``BatchScan`` that is one loop, so that no value goes through memory between kernels."""

    def _traced(self, recorder: Recorder, step: Callable[[], Columns]) -> Columns:
        recorder.keeps_operations, recorder.tracer.program.limit = True, _MOST_UNROLLED
        with surrounded(recorder.exactly):
            return super()._traced(recorder, step)
