"""The counts that an update reports beside its particles."""

import torch
from torch import Tensor

from ..numerics.tensors import as_list, has_values


class Diagnosed:
    """Lets each entry of ``diagnostics`` be read as an attribute."""

    diagnostics: dict[str, Tensor]

    def __getattr__(self, name: str) -> Tensor:
        diagnostics = self.__dict__.get("diagnostics", {})
        if name in diagnostics:
            return diagnostics[name]
        raise AttributeError(
            f"{type(self).__name__} has no {name!r}. Its diagnostics are {sorted(diagnostics)}."
        )


def shares_of(diagnostics: dict[str, Tensor], count: int) -> dict[str, float]:
    """Return the mean of each counted diagnostic per particle, in one host synchronisation."""
    means = torch.stack([*diagnostics.values()]).reshape(len(diagnostics), -1).mean(1) / count
    return dict(
        zip(diagnostics, as_list(means) if has_values(means) else [0] * len(means), strict=True)
    )
