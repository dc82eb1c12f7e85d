"""What turns the passes of a scalar program into code for a device."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..numerics.errors import require_choice
from ..numerics.internals import lack
from .cache_folder import open_to_others
from .drjit.probe import obstacle
from .native.loops import loops_of
from .native.toolchain import BuildError
from .tracing.program import Unsupported
from .tracing.trace import Pass

NAMES = "native", "drjit"


class Loop(Protocol):
    """A compiled pass. ``reads`` numbers the inputs that a call must be given."""

    reads: list[int]

    def finish(self) -> None:
        """Wait until the loop is built and can be called."""

    def __call__(
        self,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool:
        """Fill the outputs from ``count`` rows, or with their sum. Return False on a fault."""


class Backend(NamedTuple):
    """A compiler back end, "native" or "drjit", for one device."""

    name: str
    device: torch.device

    @classmethod
    def of(cls, name: str | None, device: torch.device) -> "Backend":
        """Return the named back end, or else the usual one for the device."""
        return cls(name or NAMES[device.type != "cpu"], device)

    @property
    def native(self) -> bool:
        """Whether this is the C++ back end, which can also repeat a loop and run whole steps."""
        return self.name == "native"

    def require(self) -> None:
        """Raise an error that gives the remedy, if this back end cannot run here."""
        if reason := lack():
            raise BuildError(reason)
        if self.native and self.device.type != "cpu":
            raise BuildError("the native back end serves a CPU alone. Call compile() without one.")
        kept = Path(os.environ.get("DRJIT_CACHE_DIR") or os.path.expanduser("~/.drjit"))
        if not self.native and (exposed := open_to_others(kept)):
            raise BuildError(
                f"another user can write to {exposed}, where Dr.Jit keeps its code. "
                "Set DRJIT_CACHE_DIR to a folder that is yours alone."
            )
        if not self.native and (reason := obstacle(self.device.type, self.device.index or 0)):
            raise BuildError(reason)

    def loop(self, work: Pass) -> Loop:
        """Start to compile a pass."""
        if self.native:
            return loops_of([work])[0]
        if any(work.program.nodes[value].op == "binomial" for value in work.order):
            raise Unsupported("it draws counts")
        from .drjit import loops  # Dr.Jit is optional

        return loops.Loop(work, self.device)


def require_backend(name: str | None) -> str | None:
    """Return the name of a back end, or refuse one that is unknown."""
    if name is not None:
        require_choice("backend", name, NAMES)
    return name
