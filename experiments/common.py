"""What the experiments share: options, a resumable store of results, and tables."""

import argparse
import json
import math
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchflow
from torchflow.smc.settling import TEXTBOOK

FORMAT = 1


def options(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every experiment takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="where results go")
    parser.add_argument("--quick", action="store_true", help="a tiny run, to see that it works")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1, help="torch's CPU threads")
    return parser


def seeded(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator with this seed."""
    return torch.Generator(device).manual_seed(seed)


def textbook(
    model: Any, proposal: Any = None, num_particles: int = 100, **options: Any
) -> torchflow.ParticleFilter:
    """Return a particle filter that settles nothing but its proposal, as the paper's does not."""
    named = {**TEXTBOOK, "num_particles": num_particles, **options}
    return torchflow.ParticleFilter(model, proposal, **named)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of ``work()`` and its wall time in seconds."""
    began = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - began


def error(mean: Tensor, truth: Tensor) -> Tensor:
    """Return the Euclidean error over the whole state, averaged over time."""
    return (mean - truth).norm(dim=-1).mean(0)


def mean_and_error(values: Iterable[float], digits: int = 3) -> str:
    """Format a mean and its standard error."""
    data = torch.tensor(list(values), dtype=torch.float64)
    if len(data) < 2:
        return f"{data.mean():.{digits}g}"
    mean, spread = float(data.mean()), float(data.std()) / math.sqrt(len(data))
    places = (
        max(0, digits - 1 - math.floor(math.log10(abs(mean)))) if 0 < abs(mean) < math.inf else 0
    )
    return f"{mean:.{places}f} ± {spread:.{places}f}"


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value:.3g}"


class Experiment:
    """A folder of results. A measurement that is already there is not made again."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        torch.set_num_threads(arguments.threads)
        warnings.simplefilter("ignore", torchflow.AccuracyWarning)  # bias is under study here
        self.quick, self.device = arguments.quick, torch.device(arguments.device)
        suffix = ("-quick" if self.quick else "") + ("" if self.device.type == "cpu" else "-gpu")
        self.folder = arguments.out / (name + suffix)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.file, self.tables = self.folder / "results.json", ""
        stored: Any = (
            json.loads(self.file.read_text()) if self.file.exists() else {"format": FORMAT}
        )
        if stored["format"] != FORMAT:
            raise SystemExit(f"{self.file} has format {stored['format']}, not {FORMAT}.")
        self.results: dict[str, Any] = stored.get("results", {})
        self.writer = SummaryWriter(self.folder / "tensorboard")

    def measure(self, key: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """Return the stored result under ``key``, or compute ``work(*arguments)`` and store it."""
        if key not in self.results:
            self.results[key] = work(*arguments)
            partial = self.file.with_suffix(".partial")
            partial.write_text(json.dumps({"format": FORMAT, "results": self.results}))
            partial.replace(self.file)
        return self.results[key]

    def filter(
        self, model: Any, proposal: Any, count: int, **settings: Any
    ) -> torchflow.ParticleFilter:
        """Return a ``textbook`` filter on the device; compiled, except in a quick run."""
        pf = textbook(model, proposal, count, **settings).to(self.device)
        return pf if self.quick else pf.compile()

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a Markdown table, and keep it in ``tables.md`` and in TensorBoard."""
        cells = [header, ["---"] * len(header), *rows]
        shown = [[_cell(value) for value in row] for row in cells]
        text = f"### {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in shown) + "\n"
        print(text, flush=True)
        self.tables += text
        (self.folder / "tables.md").write_text(self.tables, encoding="utf-8")
        self.writer.add_text(title, text)
        self.writer.flush()

    def picture(self, name: str, figure: Any) -> None:
        """Save a matplotlib figure, and show it in TensorBoard."""
        figure.savefig(self.folder / f"{name}.png", dpi=80)
        self.writer.add_figure(name, figure)
        self.writer.flush()
