"""What ``torchflow run`` makes of the filter's results, which come a block at a time."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any, TextIO

import torch
from torch import Tensor

from ..core.forecast import Forecast
from ..core.result import FilterResult
from ..numerics.linalg import semidefinite_cholesky
from ..report.monitor import squared_error
from ..report.plot import plot
from ..statespace.covariances import as_matrix
from ..statespace.inputs import Inputs, each_step
from .output import as_text


def _numbered(name: str, values: Tensor) -> dict[str, Tensor]:
    return {f"{name}_{index}": column for index, column in enumerate(values.mT)}


def _moments(found: FilterResult | Forecast) -> dict[str, Tensor]:
    deviations = found.covariance.diagonal(0, -2, -1).clamp_min(0).sqrt()
    return _numbered("mean", found.mean) | _numbered("sd", deviations)


def bands(forecast: Forecast, bound: Any, inputs: Inputs | None) -> list[Tensor]:
    """Return the observations' mean, and their 5% and 95% quantiles, each ``(steps, m)``.

    Given the ``inputs`` of a linear Gaussian model they are exact. Else they come from the draws.
    """
    if forecast.observations is None:
        return []
    if inputs is None:
        draws, space = forecast.observations.flatten(2), bound.observation_space
        mean = space.mean(draws, torch.full_like(draws[..., 0], 1 / draws.shape[1]))
        draws = space.aligned(draws, mean[:, None])
        return [mean, *(draws.quantile(q, 1, interpolation="nearest") for q in (0.05, 0.95))]
    rows, roots = [], semidefinite_cholesky(forecast.covariance)
    for mean, root, given in zip(forecast.mean, roots, each_step(inputs, len(roots)), strict=True):
        seen = bound.observation.moments(torch.cat([mean[None], mean + root.mT])[None], given, 0)
        centre, noise = seen.mean[0, 0], as_matrix(seen.root, 2)[0, 0]
        reach = NormalDist().inv_cdf(0.95) * torch.cat([seen.mean[0, 1:] - centre, noise.mT]).norm(
            dim=0
        )
        rows.append(torch.stack([centre, centre - reach, centre + reach]))
    return [*torch.stack(rows, 1)]


class Track:
    """The output table. ``observations`` names the columns to forecast, if there is a forecast."""

    def __init__(self, file: TextIO, time: str | None, observations: list[str] | None) -> None:
        self.table, self.time = csv.writer(file, lineterminator="\n"), time
        self.names: list[str] = []
        self.ahead = [f"{y}_{part}" for y in observations or () for part in ("mean", "5%", "95%")]

    def write(self, times: list[str], result: FilterResult) -> None:
        """Add filtered rows."""
        columns, chances = _moments(result), result.mode_probabilities
        columns |= ({} if chances is None else _numbered("mode", chances)) | {"ess": result.ess}
        if not self.names:
            self.names = [*columns, *(["ahead", *self.ahead] if self.ahead else [])]
            self.table.writerow(map(as_text, [self.time, *self.names] if self.time else self.names))
        self._rows(times, columns | {"ahead": torch.zeros_like(result.ess, dtype=torch.long)})

    def write_forecast(self, forecast: Forecast, bands: list[Tensor], times: list[str]) -> None:
        """Add the rows that follow the data."""
        columns = _moments(forecast) | {"ahead": torch.arange(len(times), device="cpu") + 1}
        if bands:
            columns |= zip(self.ahead, torch.stack(bands, 2).flatten(1).mT, strict=True)
        self._rows(times, columns)

    def _rows(self, times: list[str], columns: dict[str, Tensor]) -> None:
        blank = [""] * len(times)
        cells = [map(str, columns[k].cpu().numpy()) if k in columns else blank for k in self.names]
        self.table.writerows(zip(*[times] * bool(self.time), *cells, strict=True))


@dataclass
class Summary:
    """The totals that ``torchflow run`` prints at the end."""

    steps: int = 0
    compared: int = 0
    lost: int = 0
    ess: float = 0.0
    errors: float = 0.0
    log_likelihood: float = 0.0
    error: float = 0.0

    def add(self, result: FilterResult, truth: Tensor | None) -> None:
        """Add a block of filtered rows to the totals."""
        self.steps, self.lost = self.steps + len(result.ess), self.lost + int(result.lost.sum())
        self.ess += float(result.ess.sum())
        self.log_likelihood = float(result.log_likelihood)
        told = result.state and result.state.log_likelihood_error  # of all the blocks so far
        self.error = math.nan if told is None else float(told)
        if truth is not None and result.state:
            squares = squared_error(result.mean.cpu(), truth, result.state.space)
            self.errors += float(squares.nansum())
            self.compared += int(squares.isfinite().sum())

    def lines(self, particles: int, has_truth: bool) -> list[str]:
        """Return the lines of the printed summary."""
        lines = [f"Log-likelihood: {self.log_likelihood:.2f}"]
        error = "one run cannot tell" if math.isnan(self.error) else f"{self.error:.2f}"
        lines.append(f"Its Monte Carlo error: {error}")
        lines.append(f"Mean ESS: {self.ess / self.steps:.1f} of {particles}")
        if self.lost:
            lines.append(f"Lost: {self.lost} of {self.steps} rows")
        if self.compared:
            lines.append(f"RMSE: {math.sqrt(self.errors / self.compared):.4g}")
        elif has_truth:
            lines.append("RMSE: no row has all of --truth")
        return lines


class Picture:
    """Keeps what ``plot`` shows. A format that cannot be written is refused before the run."""

    def __init__(self, path: Path) -> None:
        from matplotlib.backend_bases import FigureCanvasBase

        self.format, known = path.suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
        if self.format not in known:
            raise ValueError(f"--plot needs a name that ends in .png, .svg or .pdf, not {path}.")
        self.blocks: list[dict[str, Tensor]] = []

    def add(self, result: FilterResult, truth: Tensor | None) -> None:
        """Keep what the plot needs of a block of filtered rows."""
        kept = {"mean": result.mean, "ess": result.ess, "lost": result.lost}
        flat = not (result.state and result.state.manifold)  # then the variances will do
        spread = result.covariance.diagonal(0, 1, 2) if flat else result.covariance
        kept |= {"collapsed": result.collapsed, "spread": spread}
        self.blocks.append({name: values.cpu().clone() for name, values in kept.items()})
        self.blocks[-1] |= {} if truth is None else {"truth": truth}
        self.last = result

    def save(self, path: Path) -> None:
        """Plot all the rows that were kept, and save the figure."""
        import matplotlib
        from matplotlib import pyplot

        matplotlib.use("agg")
        whole: dict[str, Any] = {k: torch.cat([b[k] for b in self.blocks]) for k in self.blocks[0]}
        summary = {"mean": whole["mean"], "ess": whole["ess"], "diagnostics": whole}
        result = self.last._with(covariance=as_matrix(whole["spread"], 1), **summary)
        figure = plot(result, whole.get("truth"))
        figure.savefig(path, format=self.format)
        pyplot.close(figure)
