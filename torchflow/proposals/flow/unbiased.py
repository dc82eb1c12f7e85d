"""The flow with exact weights on a fixed grid, with all its settings open."""

import math

from ...numerics.errors import require_count
from .anchored import AnchoredFlow


class UnbiasedFlowProposal(AnchoredFlow):
    """``FlowProposal`` on a fixed grid, with the settings of its anchors and prior draws open.

    It makes prior draws wherever the posterior is wide, even if h shows no sign of folding. It
    needs first derivatives of h, or second derivatives of a log density.

    Args:
        steps: Steps on the geometric grid.
        scale: The anchors' spread at the start, in prior standard deviations.
        decay: The spread at λ is ``scale * (1 + λ s̄) ** -decay``.
        defensive: The greatest share of particles drawn from the prior, which bounds the weights.
        aimed: Keep mainly those prior draws that fit the observation. That raises the ESS where
            the posterior is wide, but makes gradients noisier. A log density ignores it.
    """

    reports = ("steps",)
    stochastic = any_density = wary = True

    def __init__(
        self,
        steps: int = 16,
        *,
        scale: float = 0.6,
        decay: float = 0.4,
        defensive: float = 0.4,
        aimed: bool = False,
    ) -> None:
        super().__init__()
        if not (0 < scale < math.inf and 0 <= decay <= 1 and 0 <= defensive < 1):
            raise ValueError(
                "scale must be positive, decay in [0, 1] and defensive in [0, 1); "
                f"got {scale!r}, {decay!r} and {defensive!r}."
            )
        self.steps = require_count("steps", steps)
        self.scale, self.decay, self.defensive = scale, decay, defensive
        self.aimed = bool(aimed)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"
