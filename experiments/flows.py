"""``FlowProposal()`` beside the unbiased flow's 8 steps, on the paper's models at equal time."""

from typing import Any

import torch

from .common import Experiment, mean_and_error, options
from .paper_tables import PUBLISHED, equal_time_count, groups_of, summary


def main(argv: list[str] | None = None) -> None:
    experiment, rows = Experiment("flows", options(__doc__).parse_args(argv)), list[Any]()
    for setting in list(PUBLISHED)[: 1 if experiment.quick else None]:
        counts = dict.fromkeys(("unbiased", "exact flow"), 10 if experiment.quick else 100)
        if not experiment.quick:
            budget = summary(experiment, setting, "unbiased", 100)["Seconds"]
            task = experiment, setting, "exact flow", 100, budget
            counts["exact flow"] = experiment.measure(f"{setting}/count", equal_time_count, *task)
        theirs, ours = (
            torch.tensor(
                [e for group in groups_of(experiment, setting, *each) for e in group["error"]]
            )
            for each in counts.items()
        )
        differences = "", mean_and_error((ours - theirs).tolist(), 2)
        for each, difference in zip(counts.items(), differences, strict=True):
            cells = summary(experiment, setting, *each)
            del cells["Failed"]
            rows.append({"Model": setting} | cells | {"Paired difference": difference})
    experiment.table("At equal wall time", list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
