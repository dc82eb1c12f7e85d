"""States, results and forecasts as torch's pytrees, whose leaves are their tensors."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..numerics.internals import trees
from .diagnostics import Lazy


@dataclass(frozen=True)
class _Form:
    """All but the tensors. States of different steps have equal forms, and so can be combined."""

    spec: Any
    others: tuple[Any, ...]  # each leaf, with ``Tensor`` in the place of one
    step: int | None = field(compare=False)


def _in_order(value: Any) -> Any:
    return {k: _in_order(value[k]) for k in sorted(value)} if type(value) is dict else value


def register(kind: type[Lazy]) -> None:
    """Make a class a node of pytrees. Taking one apart computes any fields that are unread."""

    def with_keys(node: Any) -> tuple[list[tuple[Any, Any]], _Form]:
        named = _in_order(node._fields())
        step = named.pop("step", None)
        leaves, spec = trees.tree_flatten_with_path(named)
        keyed = [
            (trees.GetAttrKey(path[0].key + trees.keystr(path[1:])), leaf)  # type: ignore[attr-defined]
            for path, leaf in leaves
            if isinstance(leaf, Tensor)
        ]
        others = tuple(Tensor if isinstance(leaf, Tensor) else leaf for _, leaf in leaves)
        return keyed, _Form(spec, others, step)

    def flatten(node: Any) -> tuple[list[Any], _Form]:
        keyed, form = with_keys(node)
        return [leaf for _, leaf in keyed], form

    def unflatten(tensors: Iterable[Any], form: _Form) -> Any:
        given = iter(tensors)
        leaves = [next(given) if leaf is Tensor else leaf for leaf in form.others]
        named = trees.tree_unflatten(leaves, form.spec)
        return kind._of(named if form.step is None else named | {"step": form.step})

    trees.register_pytree_node(kind, flatten, unflatten, flatten_with_keys_fn=with_keys)
