"""The outcome of a race between filters."""

import math
from dataclasses import dataclass, field

from ..core.filter import Filter
from ..statespace.base_model import Model
from .candidates import Candidate


@dataclass
class Entry:
    """One filter's row of a ``Comparison``. Its numbers are NaN where they were not measured.

    Attributes:
        error: The mean distance from the true state; or, without one, minus the log-likelihood
            for a step. An approximate one is the best unbiased one's, plus its distance from that.
        standard_error: That of ``error``.
        coverage: The share of true components inside the filter's 90% intervals; or, without a
            truth, that of the observations inside those that it predicted.
        seconds_per_step: For one sequence, within a batch.
        unbiased: Whether its likelihood is unbiased, or exact.
        checked: False if its likelihood is approximate, and no unbiased one could be trusted.
        runs: The number of sequences that it filtered.
        beaten: Whether it left the race early, clearly behind one that is about as fast.
        failure: Why it has no result; empty if it has one.
    """

    candidate: Candidate = field(repr=False)
    error: float = math.nan
    standard_error: float = math.nan
    coverage: float = math.nan
    seconds_per_step: float = math.nan
    unbiased: bool = False
    runs: int = 0
    beaten: bool = False
    failure: str = ""
    checked: bool = True

    @property
    def code(self) -> str:
        """The expression that builds the filter. Call ``compile()`` on it for the same speed."""
        return self.candidate.code


@dataclass(repr=False)
class Comparison:
    """What ``compare`` returns. Print it for a table.

    Attributes:
        rows: An ``Entry`` for each filter, from the best to the worst, and then those that failed.
        has_truth: Whether the errors are distances from true states.
    """

    model: Model
    rows: list[Entry]
    has_truth: bool

    def best(self, seconds_per_step: float | None = None) -> Filter:
        """Return a new, compiled filter of the best kind, among those no slower than a limit."""
        scored = [row for row in self.rows if not row.failure]
        if not scored:
            raise ValueError(f"No filter has a result. {self.rows[0].code}: {self.rows[0].failure}")
        limit = math.inf if seconds_per_step is None else seconds_per_step
        if not (quick := [row for row in scored if row.seconds_per_step <= limit]):
            fastest = min(row.seconds_per_step for row in scored)
            raise ValueError(f"No filter is that fast: the fastest takes {fastest:.2g} s a step.")
        return quick[0].candidate.build(self.model)

    def __repr__(self) -> str:
        measure = "Error" if self.has_truth else "-log p(y) a step"
        lines = [[measure, "In 90% band", "µs a step", "Unbiased", "Runs", "Filter"]]
        for row in self.rows:
            lines.append(
                [
                    f"{row.error:.4g} ± {row.standard_error:.2g}",
                    "-" if math.isnan(row.coverage) else f"{row.coverage:.0%}",
                    f"{1e6 * row.seconds_per_step:,.0f}",
                    "yes" if row.unbiased else "no" if row.checked else "no, and unchecked",
                    str(row.runs),
                    row.code,
                ]
                if not row.failure
                else ["-"] * 5 + [f"{row.code}: {row.failure}"]
            )
        widths = [max(len(line[k]) for line in lines) for k in range(5)] + [0]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
