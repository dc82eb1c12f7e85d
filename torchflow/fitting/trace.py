"""The record of a search, which it also shows on a progress bar and in TensorBoard."""

import math
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..inference.coordinates import labels_of
from .likelihood import Likelihood


class Trace:
    """Is told each point that a search reaches.

    Attributes:
        methods: Those that have been at work, in order.
        best: The highest point of the latest stage.
        columns: The ``runs`` of the filter so far, the ``log_likelihood``, and each entry's value.
    """

    def __init__(self, likelihood: Likelihood, progress: bool, writer: Any) -> None:
        self.likelihood, self.writer = likelihood, writer
        self.bar = tqdm(desc="fit", unit=" runs", disable=not progress, leave=False)
        self.best, self.highest = likelihood.coordinates.start.cpu(), -math.inf
        self.methods, self.columns = list[str](), dict[str, list[float]]()

    def begin(self, method: str) -> None:
        """Start a stage. A value of an earlier one may have been high by luck."""
        self.methods.append(method)
        self.bar.set_description(method)
        self.highest = -math.inf

    def __call__(self, point: Tensor, value: float) -> None:
        if value > self.highest:
            self.best, self.highest = point, value
        runs, row = self.likelihood.runs, {"log_likelihood": value}
        for name, tensor in self.likelihood.values(point).items():
            row |= zip(labels_of(name, tensor.shape), tensor.flatten().tolist(), strict=True)
        for name, number in (row | {"runs": runs}).items():
            self.columns.setdefault(name, []).append(number)
        for name, number in row.items() if self.writer else ():
            self.writer.add_scalar(f"fit/{name}", number, runs)
        self.bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
        self.bar.update(runs - self.bar.n)
