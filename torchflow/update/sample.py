"""What solving a batch of updates gives."""

from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass
class Sample:
    """One weighted state for each of a batch's P rows.

    Attributes:
        states: Shape ``(P, d)``.
        log_weights: Shape ``(P,)``. The weight's mean is the row's evidence; -inf if h failed.
        diagnostics: Counts for each row.
        path: If asked for, the pseudo-times, states and log weights after every step.
    """

    states: Tensor
    log_weights: Tensor
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    path: tuple[Tensor, Tensor, Tensor] | None = None

    @classmethod
    def joined(cls, parts: "list[Sample]") -> "Sample":
        """Return the samples of consecutive batches of rows as one."""
        return cls(
            torch.cat([part.states for part in parts]),
            torch.cat([part.log_weights for part in parts]),
            {k: torch.cat([part.diagnostics[k] for part in parts]) for k in parts[0].diagnostics},
        )
