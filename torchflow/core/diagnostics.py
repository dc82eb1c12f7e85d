"""The counts that an update reports beside its particles."""

from collections.abc import Callable, Collection
from typing import Any, Self

import torch
from torch import Tensor

from ..numerics.tensors import as_list, has_values, tensors_in

DEFERRED = "_deferred"  # the attribute that stands in for ``diagnostics`` until some are computed
_UNREAD = "_unread"  # the attribute that holds a way to compute each field that is yet to be read


def _brief(value: Any) -> str:
    if isinstance(value, Tensor) and value.numel() > 8:
        return f"<shape {tuple(value.shape)}>"
    if value is ...:
        return "<computed when read>"
    if isinstance(value, Diagnosed):
        return f"<{type(value).__name__}>"
    if isinstance(value, tuple) and tensors_in(value):
        return f"({', '.join(map(_brief, value))})"
    return f"<{', '.join(value)}>" if isinstance(value, dict) else repr(value)


class Diagnosed:
    """Lets each entry of ``diagnostics`` be read as an attribute. Large tensors print as shapes."""

    diagnostics: dict[str, Tensor]

    def _settled(self) -> dict[str, Any]:
        """Return the attributes, with any deferred ones computed."""
        for name, compute in vars(self).pop(_UNREAD, {}).items():
            vars(self).setdefault(name, compute()[name])
        if deferred := vars(self).get(DEFERRED):
            self.diagnostics = vars(self).get("diagnostics") or deferred[0] | deferred[2]()
            del vars(self)[DEFERRED]
        return vars(self)

    def _with(self, **fields: Any) -> Self:
        """Return a copy with other fields. What is deferred stays so."""
        twin, unread = object.__new__(type(self)), vars(self).get(_UNREAD)
        vars(twin).update(vars(self), **fields, **{_UNREAD: dict(unread)} if unread else {})
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return self._settled()

    def __repr__(self) -> str:
        known = {k: v for k, v in vars(self).items() if v is not None and k[0] != "_"}
        known |= {k: ... for k in vars(self).get(_UNREAD, ()) if k not in known}
        known["diagnostics"] = self.diagnostics
        lines = [f"    {k}={_brief(v)},\n" for k, v in known.items()]
        return f"{type(self).__name__}(\n{''.join(lines)})"

    def __getattr__(self, name: str) -> Any:
        if compute := vars(self).get(_UNREAD, {}).get(name):
            return vars(self).setdefault(name, compute()[name])
        known, later, _ = vars(self).get(DEFERRED) or (vars(self).get("diagnostics", {}), (), None)
        if name in known:
            return known[name]
        if later and (name in later or name == "diagnostics"):
            diagnostics = self._settled()["diagnostics"]
            return diagnostics.get(name, diagnostics)
        names = sorted([*known, *later])
        raise AttributeError(f"{type(self).__name__} has no {name!r}. Its diagnostics are {names}.")


def defer(
    owner: Diagnosed, names: Collection[str], compute: Callable[[], dict[str, Tensor]]
) -> None:
    """Give a result or state more diagnostics, which ``compute`` is to give when one is read."""
    vars(owner)[DEFERRED] = vars(owner).pop("diagnostics"), names, compute


def defer_fields(
    owner: Diagnosed, names: Collection[str], compute: Callable[[], dict[str, Tensor]]
) -> None:
    """Have some fields of a result given by ``compute``, when the first of them is read."""
    for name in names:
        vars(owner).pop(name, None)
        vars(owner).setdefault(_UNREAD, {})[name] = compute


def means_of(diagnostics: dict[str, Tensor]) -> dict[str, float]:
    """Return the mean of each of some tensors of one shape, in one host synchronisation."""
    columns = [*diagnostics.values()]
    if not columns or not has_values(columns[0]):
        return dict.fromkeys(diagnostics, 0.0)
    if not columns[0].ndim and columns[0].is_cpu:
        return {name: column.item() for name, column in diagnostics.items()}
    means = torch.stack(columns).reshape(len(columns), -1).mean(1)
    return dict(zip(diagnostics, as_list(means), strict=True))
