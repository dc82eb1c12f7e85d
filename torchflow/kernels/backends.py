"""The back ends, each of which renders the same plain data as code for a device."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..numerics.errors import require_choice
from ..numerics.internals import lack
from .cuda.machines import machine_for
from .cuda.sequencer import CudaLoop, CudaSequencer
from .native.loops import RepeatedLoop, loops_of
from .native.sequencer import NativeSequencer
from .native.toolchain import BuildError, require_compiler
from .schedule import Repeat, Schedule, Sequencer, Work

NAMES = "native", "cuda"


class Executor(Protocol):
    """What carries out a kernel's work: a back end, or a recorder that only notes it."""

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""

    def run(
        self,
        work: Work,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool:
        """Fill the outputs from ``count`` rows, or with their sum. Return False on a fault."""


class Loop(Protocol):
    """Some ``Work``, compiled. It is called with the other arguments of ``Executor.run``."""

    def finish(self) -> None:
        """Wait until the loop is built and can be called."""

    def __call__(
        self,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool: ...


_loops: WeakKeyDictionary[Work, dict["Backend", Loop]] = WeakKeyDictionary()


class Backend(NamedTuple):
    """A compiler back end, "native" or "cuda", for one device."""

    name: str
    device: torch.device

    @classmethod
    def of(cls, name: str | None, device: torch.device) -> "Backend":
        """Return the named back end, or else the usual one for the device."""
        return cls(name or NAMES[device.type != "cpu"], device)

    @property
    def native(self) -> bool:
        """Whether this is the back end that writes SIMD C++."""
        return self.name == "native"

    def require(self) -> None:
        """Raise an error that gives the remedy, if this back end cannot run here."""
        if reason := lack():
            raise BuildError(reason)
        if not self.native:
            machine_for(self.device)
        elif self.device.type != "cpu":
            raise BuildError("the native back end serves a CPU alone. Call compile() without one.")
        else:
            require_compiler()

    def build(self, works: Sequence[Work]) -> None:
        """Compile some work, all at once, so that ``run`` can be given it."""
        missing = [work for work in works if self not in _loops.get(work, ())]
        # A native repeat calls the loops of its passes, which would otherwise be built twice.
        late = [work for work in missing if self.native and isinstance(work, Repeat)]
        for group in [work for work in missing if work not in late], late:
            for work, loop in [(work, self._start(work)) for work in group]:
                loop.finish()
                _loops.setdefault(work, {})[self] = loop

    def loop(self, work: Work) -> Loop:
        """Return some work as a loop over rows, which is compiled if it has not been."""
        self.build([work])
        return _loops[work][self]

    def run(
        self,
        work: Work,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool:
        """Fill the outputs from ``count`` rows, or with their sum. Return False on a fault."""
        return _loops[work][self](count, inputs, outputs, summed)

    def sequencer(self, schedule: Schedule) -> Sequencer:
        """Start to compile a whole step."""
        if self.native:
            return NativeSequencer(schedule, self.loop)
        return CudaSequencer(schedule, machine_for(self.device))

    def _start(self, work: Work) -> Loop:
        if not self.native:
            return CudaLoop(work, machine_for(self.device))
        return RepeatedLoop(work, self.loop) if isinstance(work, Repeat) else loops_of([work])[0]


def require_backend(name: str | None) -> str | None:
    """Return the name of a back end, or refuse one that is unknown."""
    if name is not None:
        require_choice("backend", name, (*NAMES, "eager"))
    return name
