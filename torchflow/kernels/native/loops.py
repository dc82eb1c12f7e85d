"""The CPU back end: a kernel as one SIMD loop over particles, and another for its gradient."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...numerics.tensors import partial_gradients
from ..kernel import Kernel
from ..tracing.tracer import Tracer
from .codegen import generate
from .toolchain import build

_STATEMENTS_PER_THREAD = 200_000  # less work than this does not repay waking a thread


class _Loop:
    """A traced function. Its last ``summed`` outputs are added up over the rows."""

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        rows: Sequence[Tensor],
        captured: Sequence[Tensor],
        summed: int = 0,
    ) -> None:
        with Tracer([*rows, *captured]) as tracer:
            outputs = function(*rows)
        self.summed = [index >= len(outputs) - summed for index in range(len(outputs))]
        self.outputs = [(output.shape, output.dtype) for output in outputs]
        self.differentiable = [output.requires_grad for output in outputs]
        self.source, self.cost = generate(
            tracer.program, rows, captured, outputs, tracer.results(outputs), self.summed
        )

    def build(self) -> None:
        self.run = build(self.source).run
        self.run.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int]

    def __call__(self, rows: Sequence[Tensor], captured: Sequence[Tensor]) -> tuple[Tensor, ...]:
        rows = [row.contiguous() for row in rows]
        sizes = [row.shape[0] for row in rows]
        count = max(sizes)
        if not set(sizes) <= {1, count}:
            raise ValueError(f"kernel arguments have {sizes} rows; each needs 1 or {count}.")
        threads = min(torch.get_num_threads(), 1 + count * self.cost // _STATEMENTS_PER_THREAD)
        outputs = [
            torch.zeros((threads, *shape), dtype=torch.float64, device="cpu")
            if summed
            else torch.empty((count, *shape[1:]), dtype=dtype, device="cpu")
            for (shape, dtype), summed in zip(self.outputs, self.summed, strict=True)
        ]
        pointers = [row.data_ptr() for row in rows]
        pointers += [tensor.untyped_storage().data_ptr() for tensor in captured]
        pointers += [output.data_ptr() for output in outputs]
        strides = [r.numel() // count if n > 1 else 0 for r, n in zip(rows, sizes, strict=True)]
        status = self.run(
            (ctypes.c_void_p * len(pointers))(*pointers),
            (ctypes.c_int64 * len(strides))(*strides),
            count,
            threads,
        )
        if status & 2:
            raise MemoryError("A compiled kernel could not allocate its working memory.")
        if status:
            raise IndexError("The model indexed a tensor out of range. Clamp the index.")
        return tuple(
            output.sum(0).to(dtype) if summed else output
            for output, (_, dtype), summed in zip(outputs, self.outputs, self.summed, strict=True)
        )


class NativeKernel:
    """A kernel compiled for any number of rows. Gradients recompute it, so only inputs are kept."""

    def __init__(self, kernel: Kernel, rows: Sequence[Tensor]) -> None:
        differentiate = torch.is_grad_enabled()
        example = [
            row[:1].detach().clone(memory_format=torch.contiguous_format).requires_grad_(wanted)
            for row in rows
            for wanted in [differentiate and row.requires_grad]
        ]
        self.forward = _Loop(kernel.batched, example, kernel.captured)
        self.backward = None
        if differentiate and any(self.forward.differentiable):
            self.wanted = [t.requires_grad for t in (*example, *kernel.captured)]
            self.backward = self._trace_backward(kernel, example)
            self.backward.build()
        self.forward.build()

    def _trace_backward(self, kernel: Kernel, example: list[Tensor]) -> _Loop:
        sources = [t for t in (*example, *kernel.captured) if t.requires_grad]

        def gradients(*rows: Tensor) -> list[Tensor]:
            outputs = [o for o in kernel.batched(*example) if o.requires_grad]
            found = partial_gradients(outputs, sources, rows[len(example) :])
            pairs = zip(sources, found, strict=True)
            return [torch.zeros_like(source) if g is None else g for source, g in pairs]

        pairs = zip(self.forward.outputs, self.forward.differentiable, strict=True)
        seeds = [torch.ones(s, dtype=dtype, device="cpu") for (s, dtype), used in pairs if used]
        summed = sum(tensor.requires_grad for tensor in kernel.captured)
        return _Loop(gradients, [*example, *seeds], kernel.captured, summed)

    def __call__(self, kernel: Kernel, rows: Sequence[Tensor]) -> tuple[Tensor, ...]:
        if self.backward is None:
            return self.forward(rows, kernel.captured)
        return _Differentiated.apply(self, len(rows), *rows, *kernel.captured)


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, native: NativeKernel, rows: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.native, ctx.rows = native, rows
        ctx.save_for_backward(*tensors)
        outputs = native.forward(tensors[:rows], tensors[rows:])
        used = native.forward.differentiable
        ctx.mark_non_differentiable(*(o for o, u in zip(outputs, used, strict=True) if not u))
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        native, tensors = ctx.native, ctx.saved_tensors
        seeds = [c for c, u in zip(cotangents, native.forward.differentiable, strict=True) if u]
        found = iter(native.backward([*tensors[: ctx.rows], *seeds], tensors[ctx.rows :]))
        pairs = zip(tensors, native.wanted, strict=True)
        return None, None, *(next(found).sum_to_size(t.shape) if w else None for t, w in pairs)
