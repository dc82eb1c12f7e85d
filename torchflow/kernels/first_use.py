"""Check compiled code against eager torch, on a few of the rows that it is first given."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..inspection.captured_tensors import StandIns
from ..numerics.internals import DispatchMode, is_absent, makes_new
from ..numerics.user_code import surrounded
from .backends import Backend
from .kernel import Kernel, Rows
from .routes import Fused, Split

_ROWS, _JITTERED_RUNS = 4, 8
_ROUNDINGS, _SPREADS = 256, 64  # how many of each a difference may be

Outcome = dict[str, Tensor]


class Mismatch(Exception):
    """Compiled code does not give what eager torch gives."""


class _Jitter(DispatchMode):
    """Disturbs each result by about a rounding error, to show how far rounding can move the end."""

    def __init__(self) -> None:
        super().__init__()
        self.generator = torch.Generator("cpu").manual_seed(0)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        real = isinstance(result, Tensor) and result.is_floating_point() and not is_absent(result)
        if not (real and makes_new(op)):
            return result
        noise = torch.empty_like(result, device="cpu").uniform_(-2, 2, generator=self.generator)
        noise = noise.to(result.device)
        counts = (result == result.round()) & (result.abs() < 2**16)  # they may become indices
        return torch.where(counts, result, result * (1 + torch.finfo(result.dtype).eps * noise))


def _outcome(
    run: Callable[[Sequence[Tensor]], Rows], rows: Sequence[Tensor], held: Sequence[Tensor]
) -> Outcome:
    """Return each output, and the gradients of a mixture of them, as matrices with a row each."""
    wanted, count = torch.is_grad_enabled(), len(rows[0])
    rows = [row.clone().requires_grad_(wanted and row.is_floating_point()) for row in rows]
    outputs = [output.expand(count, *output.shape[1:]) for output in run(rows)]
    found = {f"value of output {k}": o.detach().reshape(count, -1) for k, o in enumerate(outputs)}
    seeded = [(k, output) for k, output in enumerate(outputs) if output.requires_grad]
    sources = {f"gradient of argument {k}": (row, count) for k, row in enumerate(rows)}
    sources |= {
        f"gradient of a tensor {k} of shape {(*t.shape,)}": (t, 1) for k, t in enumerate(held)
    }
    sources = {name: pair for name, pair in sources.items() if pair[0].requires_grad}
    gradients: Sequence[Tensor | None] = [None] * len(sources)
    if seeded and sources:
        seeds = [o.new_ones(o.numel()).cumsum(0).add(k).cos().view(o.shape) for k, o in seeded]
        leaves = [source for source, _ in sources.values()]
        gradients = torch.autograd.grad([o for _, o in seeded], leaves, seeds, allow_unused=True)
    for (name, (source, height)), gradient in zip(sources.items(), gradients, strict=True):
        found[name] = (torch.zeros_like(source) if gradient is None else gradient).reshape(
            height, -1
        )
    return found


def _gaps(found: Tensor, expected: Tensor) -> Tensor:
    """Return each row's largest difference. Rows that fail need only both fail."""
    failed = ~expected.isfinite().all(1)
    gaps = (found.double() - expected.double()).abs().nan_to_num(torch.inf, torch.inf).amax(1)
    return torch.where(failed, torch.where(found.isfinite().all(1), torch.inf, 0), gaps)


def _disagreement(found: Outcome, expected: Outcome, jittered: Sequence[Outcome]) -> str | None:
    for name, values in expected.items():
        if not values.numel():
            continue
        gaps, size = _gaps(found[name], values), values.double().nan_to_num(0, 0, 0).abs().amax(1)
        allowed = (
            _ROUNDINGS * size * (torch.finfo(values.dtype).eps if values.is_floating_point() else 0)
        )
        for other in jittered:
            allowed = torch.maximum(allowed, _SPREADS * _gaps(other[name], values))
        if name.startswith("gradient"):  # compiled code has no 0 × infinity in its derivatives
            gaps = torch.where(values.isfinite().all(1), gaps, 0)
        if len(rows := (gaps > allowed).nonzero()):
            return f"the {name} is off by {float(gaps[rows[0]]):.3g} in {float(size[rows[0]]):.3g}"
    return None


def check(kernel: Kernel, route: Fused | Split, rows: Sequence[Tensor], backend: Backend) -> None:
    """Raise ``Mismatch`` if values or gradients differ by more than rounding can explain."""
    count, user, fused = max(map(len, rows)), kernel.user, isinstance(route, Fused)
    route = route.once() if isinstance(route, Fused) else route
    picks = torch.arange(_ROWS, device=rows[0].device) * (count - 1) // (_ROWS - 1)
    rows = [row.detach()[picks % len(row)] for row in rows]
    stand_ins = StandIns(user.captured if fused else (), user.slices)
    held, kept = stand_ins.tensors, slice(-kernel.arbitrary or None)

    def eager() -> Outcome:
        def run(rows: Sequence[Tensor]) -> Rows:
            return kernel.function(*rows)[kept]

        plain = _outcome(run, rows, ())
        if not any(tensor.requires_grad for tensor in held):
            return plain
        with surrounded(lambda: stand_ins):  # the real tensors' hooks must not run
            return _outcome(run, rows, held) | plain

    expected = eager()
    found = _outcome(lambda rows: route(user, rows, held, backend)[kept], rows, held)
    compare(found, expected, eager, f"{kernel.name} with {user.name}")


def compare(found: Outcome, expected: Outcome, eager: Callable[[], Outcome], what: str) -> None:
    """Raise ``Mismatch`` for a difference that disturbed runs of ``eager`` do not explain."""
    jitter, jittered = _Jitter(), list[Outcome]()
    while cause := _disagreement(found, expected, jittered):
        if len(jittered) == _JITTERED_RUNS:
            raise Mismatch(f"compiled and eager torch disagree on {what}: {cause}.")
        with jitter:
            jittered.append(eager())
