"""The general back end: trace the batched kernel to a graph, and give it to ``torch.compile``."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from .kernel import CHUNK_ENTRIES, Kernel

_SMALLEST_BLOCK = 64


class InductorKernel:
    """Graphs have fixed shapes, so rows are processed in equal blocks, the last one padded.

    The block size is set by the first call, and grows only if a later call is far larger.
    """

    def __init__(self) -> None:
        self.graphs: dict[Hashable, Callable[..., Sequence[Tensor]]] = {}
        self.block = 0

    def __call__(self, kernel: Kernel, rows: Sequence[Tensor]) -> tuple[Tensor, ...]:
        count = max(len(row) for row in rows)
        if count > 4 * self.block:
            self.block = max(_SMALLEST_BLOCK, min(count, CHUNK_ENTRIES // kernel.footprint))
        shared = tuple(len(row) == 1 < count for row in rows)
        if count == 1:  # the tail of an adaptive flow: reuse a graph, as any can take one row
            shared = next((key[1] for key in self.graphs if isinstance(key, tuple)), shared)
        pieces = []
        for start in range(0, count, self.block):
            index = torch.arange(start, start + self.block, device=rows[0].device)
            index = index.clamp_max(count - 1)
            block = [r.clone() if s else r[index] for r, s in zip(rows, shared, strict=True)]
            key = self.block, shared
            if key not in self.graphs:
                self.graphs[key] = _compile(kernel, block)
            pieces.append(self.graphs[key](*block, *kernel.captured))
        return tuple(torch.cat(parts)[:count] for parts in zip(*pieces, strict=True))


def _compile(kernel: Kernel, rows: Sequence[Tensor]) -> Callable[..., Sequence[Tensor]]:
    # The tracer knows tensors by identity, so the captured ones become arguments of the graph.
    graph = make_fx(lambda *tensors: kernel.batched(*tensors[: len(rows)]))(*rows, *kernel.captured)
    for node in graph.graph.find_nodes(op="call_function", target=torch.ops.aten.detach.default):
        if not torch.is_grad_enabled():
            node.replace_all_uses_with(node.args[0])
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return torch.compile(graph.forward, dynamic=False, fullgraph=True)
