"""The paper's tables: every filter at the published particle counts, and at equal wall time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torchflow

from .common import Experiment, error, mean_and_error, options, seeded, timed

METHODS: dict[str, tuple[Callable[[], Any], bool]] = {
    "bootstrap": (torchflow.BootstrapProposal, False),
    "extended": (torchflow.ExtendedProposal, False),
    "unscented": (torchflow.UnscentedProposal, False),
    "Laplace": (torchflow.LaplaceProposal, False),
    "flow": (partial(torchflow.FlowProposal, weights="paper"), False),
    "flow, look-ahead": (partial(torchflow.FlowProposal, weights="paper"), True),
    "unbiased": (partial(torchflow.UnbiasedFlowProposal, 8), False),
    "unbiased, look-ahead": (partial(torchflow.UnbiasedFlowProposal, 8), True),
}
_OTHERS = {"exact flow": (torchflow.FlowProposal, False)}  # for ``flows``, and in no table here
# Particles, ESS and error, from Bunch and Godsill's Tables 1 and 2 and their earlier draft.
PUBLISHED: dict[str, dict[str, tuple[int, float, float]]] = {
    "open": {
        "bootstrap": (5000, 1, 847),
        "extended": (1500, 40, 417),
        "unscented": (400, 18, 277),
        "Laplace": (100, 14, 347),
        "flow": (100, 57, 171),
    },
    "rugged": {
        "bootstrap": (12000, 1.1, 76.9),
        "unscented": (1000, 3.7, 68.5),
        "Laplace": (200, 7.8, 54.0),
        "flow": (200, 57.7, 21.9),
    },
    "arm": {
        "bootstrap": (11000, 1, 2.6),
        "extended": (5000, 17, 7.2),
        "Laplace": (100, 5, 6.8),
        "flow": (100, 58, 1.3),
    },
}
UNPUBLISHED = {"extended": 1500, "unscented": 400}  # Table 1's counts, where a table has none


def scenario(setting: str, seed: int, steps: int, batch: int) -> tuple[Any, Tensor, Tensor]:
    """Return a model with its own terrain, and the states and observations of ``batch`` runs."""
    others = {"arm": torchflow.models.arm, "map": torchflow.models.map_tracking}
    model = others[setting]() if setting in others else torchflow.models.tracking(setting, seed)
    return model, *model.simulate(steps, batch, generator=seeded(seed))


def run(experiment: Experiment, setting: str, method: str, count: int, seed: int) -> dict[str, Any]:
    """Filter one group of data sets. If one fails, the others are run again on their own."""
    model, x, y = scenario(setting, seed, *((3, 2) if experiment.quick else (100, 10)))
    make, lookahead = (METHODS | _OTHERS)[method]
    pf = experiment.filter(model, make(), count, lookahead=lookahead)
    generator = seeded(1000 + seed, experiment.device)
    row: dict[str, Any] = {
        "error": [],
        "square": [],
        "ess": [],
        "first": [],
        "steps": [],
        "seconds": 0.0,
    }
    pending = [slice(None)]
    while pending:
        part = pending.pop()
        try:
            if not experiment.quick:
                pf(y[:2, part], generator=generator)  # compile
            result, seconds = timed(partial(pf, y[:, part], generator=generator))
        except ValueError:
            pending += [slice(i, i + 1) for i in range(y.shape[1]) if part == slice(None)]
            continue
        mean, nothing = result.mean.cpu(), torch.full_like(result.ess, math.nan)
        row["error"] += error(mean, x[:, part]).tolist()
        row["square"] += (mean - x[:, part]).square().sum(-1).mean(0).tolist()
        row["ess"] += result.ess.mean(0).tolist()
        row["first"] += result.diagnostics.get("first_stage_ess", nothing).mean(0).tolist()
        row["steps"] += result.diagnostics.get("steps", nothing).mean(0).tolist()
        row["seconds"] += seconds
    for name in "error", "ess":
        experiment.writer.add_scalar(
            f"{setting}/{method} {count}/{name}", torch.tensor(row[name]).mean(), seed
        )
    return row | {"failed": y.shape[1] - len(row["error"])}


def groups_of(experiment: Experiment, setting: str, method: str, count: int) -> list[Any]:
    """Return what ``run`` finds for each group of data sets."""
    seeds = tqdm(
        range(1 if experiment.quick else 10), desc=f"{setting}, {method}, {count}", leave=False
    )
    return [
        experiment.measure(
            f"{setting}/{method}/{count}/{s}", run, experiment, setting, method, count, s
        )
        for s in seeds
    ]


def summary(experiment: Experiment, setting: str, method: str, count: int) -> dict[str, Any]:
    """Return the table's cells for one filter, over all data sets."""
    groups = groups_of(experiment, setting, method, count)
    pooled = {
        name: torch.tensor([v for g in groups for v in g[name]])
        for name in ("error", "square", "ess", "first", "steps")
    }
    first, steps = pooled["first"].mean(), pooled["steps"].mean()
    return {
        "Filter": method + (f" ({steps:.0f} steps)" if steps > 0 else ""),
        "Particles": count,
        "ESS": mean_and_error(pooled["ess"].tolist())
        + (f" (first stage {first:.0f})" if first > 0 else ""),
        "Error": mean_and_error(pooled["error"].tolist()),
        "RMSE": float(pooled["square"].mean().sqrt()),
        "Seconds": sum(g["seconds"] for g in groups) / len(pooled["error"]),
        "Failed": sum(g["failed"] for g in groups),
    }


def equal_time_count(
    experiment: Experiment, setting: str, method: str, count: int, budget: float
) -> int:
    """Return the particle count that takes ``budget`` seconds a data set, by two corrections."""
    count = max(2, round(count * budget / summary(experiment, setting, method, count)["Seconds"]))
    pilot = run(experiment, setting, method, count, 0)
    return max(2, int(float(f"{count * budget * len(pilot['error']) / pilot['seconds']:.2g}")))


def main(argv: list[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--settings", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    arguments = parser.parse_args(argv)
    for setting in arguments.settings:
        experiment, published = Experiment(f"table-{setting}", arguments), PUBLISHED[setting]
        counts = {
            m: published[m][0] if m in published else UNPUBLISHED.get(m, 100) for m in METHODS
        }
        if experiment.quick:
            counts = dict.fromkeys(counts, 10)
        pairs = list(counts.items())
        if counts["flow"] == 200:  # the new methods have 100 particles, so give the flow that too
            pairs.insert(5, ("flow", 100))
        rows = []
        for method, count in pairs:
            quoted = published.get(method, (0, 0, 0))
            cell = f"{quoted[1]} / {quoted[2]}" if quoted[0] == count else ""
            rows.append(
                summary(experiment, setting, method, count) | {"Published ESS / error": cell}
            )
        experiment.table(
            f"`{setting}`, at the paper's particle counts",
            list(rows[0]),
            [list(r.values()) for r in rows],
        )
        counts["flow"] = min(counts["flow"], 100)
        budget, rows = summary(experiment, setting, "flow", counts["flow"])["Seconds"], []
        for method, count in counts.items():
            if method != "flow" and not experiment.quick:
                count = experiment.measure(
                    f"count/{method}", equal_time_count, experiment, setting, method, count, budget
                )
            rows.append(summary(experiment, setting, method, count))
        experiment.table(
            f"`{setting}`, at equal wall time", list(rows[0]), [list(r.values()) for r in rows]
        )


if __name__ == "__main__":
    main()
