"""The counts that an update reports beside its particles."""

from typing import Any

import torch
from torch import Tensor

from ..numerics.tensors import as_list, has_values, tensors_in


def _brief(value: Any) -> str:
    if isinstance(value, Tensor) and value.numel() > 8:
        return f"<shape {tuple(value.shape)}>"
    if isinstance(value, Diagnosed):
        return f"<{type(value).__name__}>"
    if isinstance(value, tuple) and tensors_in(value):
        return f"({', '.join(map(_brief, value))})"
    return f"<{', '.join(value)}>" if isinstance(value, dict) else repr(value)


class Diagnosed:
    """Lets each entry of ``diagnostics`` be read as an attribute. Large tensors print as shapes."""

    diagnostics: dict[str, Tensor]

    def __repr__(self) -> str:
        lines = [f"    {k}={_brief(v)},\n" for k, v in vars(self).items() if v is not None]
        return f"{type(self).__name__}(\n{''.join(lines)})"

    def __getattr__(self, name: str) -> Tensor:
        diagnostics = self.__dict__.get("diagnostics", {})
        if name in diagnostics:
            return diagnostics[name]
        raise AttributeError(
            f"{type(self).__name__} has no {name!r}. Its diagnostics are {sorted(diagnostics)}."
        )


def means_of(diagnostics: dict[str, Tensor]) -> dict[str, float]:
    """Return the mean of each of some tensors of one shape, in one host synchronisation."""
    columns = [*diagnostics.values()]
    if not columns or not has_values(columns[0]):
        return dict.fromkeys(diagnostics, 0.0)
    means = torch.stack(columns).reshape(len(columns), -1).mean(1)
    return dict(zip(diagnostics, as_list(means), strict=True))
