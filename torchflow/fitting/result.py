"""What ``fit`` returns."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ..inference.coordinates import Coordinates, labels_of
from ..numerics.errors import require_choice
from .objective import Objective
from .profiles import Profile
from .verdict import Verdict


@dataclass(repr=False)
class Fit:
    """A maximum of the likelihood. Print it for a table.

    Attributes:
        estimates: Each fitted tensor, under its name in the model's ``state_dict``.
        standard_errors: Those of its entries, from the observed information; NaN where unknown.
        covariance: That of all entries of the estimates, end to end.
        log_likelihood: At the estimates, from runs that played no part in the search.
        log_likelihood_error: Its Monte Carlo standard error; 0 if the filter draws nothing.
        converged: Whether fresh runs around the estimates showed that no more can be gained.
        observations: The number of observed entries.
        methods: What the search used, in order.
        warnings: Those that it gave.
        trace: The ``log_likelihood`` and each entry along the search, by the filter's ``runs``.
        profiles: For each entry that has had a profile interval, its values and the profile there.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    covariance: Tensor
    log_likelihood: float
    log_likelihood_error: float
    converged: bool
    observations: int
    methods: list[str]
    warnings: list[str]
    trace: dict[str, list[float]]
    _coordinates: Coordinates
    _point: Tensor
    _verdict: Verdict
    _objective: Objective | None
    profiles: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)
    _profiles: dict[int, Profile] = field(default_factory=dict)

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the free parameters, less twice the log-likelihood."""
        return 2 * len(self._point) - 2 * self.log_likelihood

    def interval(
        self, name: str, level: float = 0.95, method: str = "wald"
    ) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of a confidence interval for each entry of a tensor.

        Both kinds stay within the constraint, and are widened for Monte Carlo error.

        Args:
            name: The tensor's name in ``estimates``.
            level: The share of data sets for which the interval should hold the truth.
            method: "wald" is from the standard error. "profile" fits the other parameters again at
                each value, which is slow, but holds on a ridge or a boundary too.
        """
        require_choice("name", name, tuple(self.estimates))
        require_choice("method", method, ("wald", "profile"))
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        quantile, estimate = NormalDist().inv_cdf((1 + level) / 2), self.estimates[name]
        verdict, coordinates = self._verdict, self._coordinates
        if coordinates.blocks[name].transform.domain.event_dim:
            if method == "profile":
                raise ValueError(
                    f"The entries of {name} constrain each other, so none has a profile."
                )
            reach = quantile * self.standard_errors[name]
            return estimate - reach, estimate + reach
        errors = (verdict.covariance + verdict.wobble).diagonal().sqrt()
        reach = quantile * errors.masked_fill(verdict.unknown, math.nan)
        ends = torch.stack([self._point - reach, self._point + reach])
        for index, owner in enumerate(coordinates.owners):
            if method == "profile" and owner == name:
                ends[:, index] = ends.new_tensor(self._profile_limits(index, quantile))
        one, other = coordinates.decode(ends.to(estimate.device))[name].to(estimate.dtype)
        return one.minimum(other), one.maximum(other)

    def _profile_limits(self, index: int, quantile: float) -> tuple[float, float]:
        if self._objective is None:
            raise ValueError(
                "A profile needs the filter and the data, which a copy of a Fit lacks."
            )
        coordinates, covariance = self._coordinates, self._verdict.covariance
        label, name = coordinates.labels[index], coordinates.owners[index]
        if index not in self._profiles:
            self._profiles[index] = Profile(self._objective, self._point, covariance, index, label)
        limits, found = self._profiles[index].limits(quantile), self._profiles[index].found
        points = self._point.repeat(len(found), 1)
        points[:, index] = points.new_tensor(sorted(found))
        values = coordinates.decode(points.to(coordinates.start.device))[name].reshape(
            len(found), -1
        )
        entry = labels_of(name, self.estimates[name].shape).index(label)
        self.profiles[label] = values[:, entry].tolist(), [found[at][0] for at in sorted(found)]
        return limits

    def plot(self) -> Any:
        """Return a pyplot figure of the traces, and of the profiles that have been found."""
        from matplotlib import pyplot

        traces = [name for name in self.trace if name != "runs"]
        count = len(traces) + len(self.profiles)
        rows = max(1, math.ceil(count / 4))
        figure = pyplot.figure(
            figsize=(3.2 * min(4, max(1, count)), 2.4 * rows), layout="constrained"
        )
        panels = (figure.add_subplot(rows, min(4, count), n + 1) for n in range(count))
        for name, axes in zip(traces, panels, strict=False):
            axes.plot(self.trace["runs"], self.trace[name], ".-")
            axes.set(xlabel="runs of the filter", ylabel=name)
            if name == "log_likelihood":  # the first values may be vastly lower
                axes.set_ylim(
                    max(axes.get_ylim()[0], self.log_likelihood - 30), self.log_likelihood + 2
                )
        for (name, points), axes in zip(self.profiles.items(), panels, strict=True):
            axes.plot(*points, "o-")
            axes.axhline(self.log_likelihood - 1.92, color="0.5", linestyle="--")
            axes.set(xlabel=name, ylabel="profile log-likelihood")
            axes.set_ylim(self.log_likelihood - 6, self.log_likelihood + 1)
        return figure

    def __repr__(self) -> str:
        rows = [["", "estimate", "std err", "[0.025", "0.975]"]]
        for name, estimate in self.estimates.items():
            columns = estimate, self.standard_errors[name], *self.interval(name)
            numbers = torch.stack(columns).reshape(4, -1).mT.tolist()
            for label, row in zip(labels_of(name, estimate.shape), numbers, strict=True):
                rows.append([label, *(f"{number:.6g}" for number in row)])
        first = max(len(row[0]) for row in rows)
        table = [row[0].ljust(first) + "".join(cell.rjust(14) for cell in row[1:]) for row in rows]
        error = f" ± {self.log_likelihood_error:.2g}" if self.log_likelihood_error else ""
        facts = {
            "Log-likelihood": f"{self.log_likelihood:.3f}{error}",
            "AIC": f"{self.aic:.3f}",
            "Observations": f"{self.observations:,}",
            "Method": ", then ".join(self.methods),
            "Converged": "yes" if self.converged else "no",
        }
        head, rule = [f"{name:16}{fact}" for name, fact in facts.items()], "-" * len(table[0])
        return "\n".join([*head, rule, table[0], rule, *table[1:], rule, *self.warnings])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_objective": None, "_profiles": {}}
