"""How gradients go back through a function. Its forward operations do not tell."""

from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge


def leaves_of(output: Tensor) -> list[Tensor]:
    """Return the leaf tensors that ``backward`` would reach from ``output``."""
    nodes: list[Any] = [get_gradient_edge(output).node]
    for node in nodes:  # the list grows as it is read
        nodes += {after for after, _ in node.next_functions if after} - {*nodes}
    return [node.variable for node in nodes if hasattr(node, "variable")]


def gradient_path(output: Tensor, sources: Sequence[Tensor]) -> tuple[list[Hashable], bool]:
    """Describe the graph from ``output`` to ``sources``, and say if it has a custom backward."""

    def edge_of(tensor: Tensor) -> Any:
        return tuple(get_gradient_edge(tensor))[:2] if tensor.requires_grad else (None, 0)

    ends = {edge_of(source): index for index, source in enumerate(sources) if source.requires_grad}
    nodes: list[Any] = []
    numbers: dict[Any, int] = {}

    def describe(edge: Any) -> Hashable:
        if edge[0] is None or edge in ends:
            return ends.get(edge)
        if numbers.setdefault(edge[0], len(nodes)) == len(nodes):
            nodes.append(edge[0])
        return numbers[edge[0]], edge[1]

    path = [describe(edge_of(output))]
    for node in nodes:  # the list grows as it is read
        path.append((node.name(), *map(describe, node.next_functions)))
    return path, any(isinstance(node, BackwardCFunction) for node in nodes)
