"""Fields that are computed when they are read, and the counts that a step reports."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from ..numerics.tensors import as_list, has_values, is_at_hand, map_tensors, tensors_in

DEFERRED = "_deferred"  # the attribute that stands in for ``diagnostics`` until some are computed
_UNREAD = "_unread"  # the attribute that holds a way to compute each field that is yet to be read
_FEW = 256  # numbers, which Python adds up sooner than torch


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


class _Deferrable:
    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        waits = instance is not None and self.name in vars(instance).get(_UNREAD, ())
        return instance.__getattr__(self.name) if waits else None


def deferrable() -> Any:
    """Return a default of None that, unlike a plain one, does not hide a field which is unread."""
    return _Deferrable()


class Lazy:
    """A dataclass some of whose fields wait to be read. Large tensors print as shapes."""

    def _settled(self) -> dict[str, Any]:
        """Return the attributes, with any deferred ones computed."""
        for name, compute in vars(self).pop(_UNREAD, {}).items():
            vars(self).setdefault(name, compute()[name])
        return vars(self)

    def _with(self, **fields: Any) -> Self:
        """Return a copy with other fields. What is deferred stays so."""
        twin, unread = object.__new__(type(self)), vars(self).get(_UNREAD)
        vars(twin).update(vars(self), **fields, **{_UNREAD: dict(unread)} if unread else {})
        return twin

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with a function applied to each tensor, now or when that is computed."""

        def later(compute: Callable[[], Any]) -> Callable[[], Any]:
            return cache(lambda: map_tensors(function, compute()))

        own = vars(self)
        known = {k: v for k, v in own.items() if k[0] != "_"}
        vars(twin := object.__new__(type(self))).update(known)
        vars(twin).update({k: function(v) for k, v in known.items() if isinstance(v, Tensor)})
        nests = {k: v for k, v in known.items() if isinstance(v, dict | list | tuple) and v}
        vars(twin).update(map_tensors(function, nests))
        for name, compute in own.get(_UNREAD, {}).items():
            if name not in own:
                defer_fields(twin, [name], later(compute))
        if deferred := own.get(DEFERRED):
            vars(twin)[DEFERRED] = (
                map_tensors(function, deferred[0]),
                deferred[1],
                later(deferred[2]),
            )
        return twin

    def _fields(self) -> dict[str, Any]:
        """Return every field's value."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def _of(cls, named: dict[str, Any]) -> Self:
        """Return the object that has these ``_fields``, whatever their values are."""
        vars(made := object.__new__(cls)).update(named)
        return made

    def __getstate__(self) -> dict[str, Any]:
        return self._settled()

    def __repr__(self) -> str:
        known = {k: v for k, v in vars(self).items() if v is not None and k[0] != "_"}
        known |= {k: ... for k in vars(self).get(_UNREAD, ()) if k not in known}
        known |= {"diagnostics": self.diagnostics} if isinstance(self, Diagnosed) else {}
        lines = [f"    {k}={_brief(v)},\n" for k, v in known.items()]
        return f"{type(self).__name__}(\n{''.join(lines)})"

    def __getattr__(self, name: str) -> Any:
        if compute := vars(self).get(_UNREAD, {}).get(name):
            return vars(self).setdefault(name, compute()[name])
        return self._otherwise(name)

    def _otherwise(self, name: str) -> Any:
        raise AttributeError(f"{type(self).__name__} has no {name!r}.")


class Diagnosed(Lazy):
    """Lets each entry of ``diagnostics`` be read as an attribute."""

    diagnostics: dict[str, Tensor]

    def _settled(self) -> dict[str, Any]:
        self._diagnosed()
        return super()._settled()

    def _diagnosed(self) -> dict[str, Tensor]:
        if deferred := vars(self).get(DEFERRED):
            self.diagnostics = vars(self).get("diagnostics") or deferred[0] | deferred[2]()
            del vars(self)[DEFERRED]
        return self.diagnostics

    def _otherwise(self, name: str) -> Any:
        known, later, _ = vars(self).get(DEFERRED) or (vars(self).get("diagnostics", {}), (), None)
        if name in known:
            return known[name]
        if later and (name in later or name == "diagnostics"):
            diagnostics = self._diagnosed()
            return diagnostics.get(name, diagnostics)
        names = sorted([*known, *later])
        raise AttributeError(f"{type(self).__name__} has no {name!r}. Its diagnostics are {names}.")


def defer(
    owner: Diagnosed, names: Collection[str], compute: Callable[[], dict[str, Tensor]]
) -> None:
    """Give a result or state more diagnostics, which ``compute`` is to give when one is read."""
    vars(owner)[DEFERRED] = vars(owner).pop("diagnostics"), names, compute


def defer_fields(
    owner: Lazy, names: Collection[str], compute: Callable[[], dict[str, Tensor]]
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
    if columns[0].ndim == 1 and len(columns[0]) <= _FEW and is_at_hand(columns[0]):
        return {name: sum(column.tolist()) / len(column) for name, column in diagnostics.items()}
    means = torch.stack(columns).reshape(len(columns), -1).mean(1)
    return dict(zip(diagnostics, as_list(means), strict=True))
