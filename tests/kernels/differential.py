"""Run a small program compiled and eagerly, and compare.

Each step is compared on the compiled values of the steps before it, so that rounding does not add
up. torch's vectorised and scalar loops differ at some edges, and agreeing with either will do.
"""

import contextlib
import math
from functools import partial
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from experiments.common import seeded
from torchflow.inspection.edges import AtEdges
from torchflow.inspection.user_function import UserFunction
from torchflow.kernels.backends import Backend
from torchflow.kernels.kernel import Kernel, outside
from torchflow.kernels.routes import Fused
from torchflow.kernels.tracing.tracer import SHUFFLES, Tracer

from .operations import EXACT, OPERATIONS

UNROUNDED = SHUFFLES | set(
    "where max min amax amin maximum minimum clamp clamp_min clamp_max abs neg floor ceil trunc "
    "round sign sgn nan_to_num index gather index_select masked_fill _to_copy fmod".split()
)


def awkward(dtype):
    limits = torch.finfo(dtype)
    sizes = [0.0, 1, 2, 0.5, 2.5, 0.1, 0.7, 49, 100, math.inf]
    sizes += [4 * math.sqrt(limits.max), limits.tiny / 4]
    return torch.tensor([*sizes, *(-size for size in sizes), -0.0, math.nan], dtype=dtype)


def mixed_rows(dtype, seed, count=45):
    """Return rows of 8 entries. The first third are ordinary, and the rest ever more awkward."""
    generator, special = seeded(seed), awkward(dtype)
    ordinary = 2 * torch.randn(count, 8, dtype=dtype, generator=generator)
    picks = special[torch.randint(len(special), (count, 8), generator=generator)]
    share = torch.linspace(-0.5, 1, count)[:, None]
    rows = torch.where(torch.rand(count, 8, generator=generator) < share, picks, ordinary)
    rows[-5::2, 4:], rows[-4::2, :2] = rows[-5::2, :4], rows[-4::2, 2:4]  # ties
    return rows


class _Pinned(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(found, pinned):
        return pinned.clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, gradient):
        return gradient, None


def _steps(program, x, u, parameter, pinned=None):
    """Operands number the vectors of the state, of the inputs, the parameter, then the steps."""
    known, found = [*x.split(4), *u.split(4), parameter], []
    for index, (name, *operands) in enumerate(program):
        with AtEdges():  # as a model's functions are run, eagerly too
            value = OPERATIONS[name](*(known[k] for k in operands)).to(x.dtype).expand(4)
        found.append(value)
        known.append(value if pinned is None else _Pinned.apply(value, pinned[index]))
    return torch.stack(found)


class _Rounding(TorchDispatchMode):
    """Moves the operands and results of operations that round, by an error or two."""

    generator = seeded(0)

    def moved(self, tensor):
        if not tensor.is_floating_point() or tensor._is_zerotensor() or tensor.is_meta:
            return tensor
        limits = torch.finfo(tensor.dtype)
        noise = torch.randint(-2, 3, tensor.shape, generator=self.generator).to(tensor.dtype)
        moved = tensor * (1 + limits.eps * noise) + noise * limits.tiny * limits.eps
        return torch.where(tensor == 0, tensor, moved.copysign(tensor))

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        if op.is_view or op._schema.is_mutable or name in UNROUNDED or name in EXACT:
            rounds = name in ("add", "sub", "mul", "div")
            result = op(*args, **(kwargs or {}))
            return self.moved(result) if rounds else result
        result = op(*tree_map_only(torch.Tensor, self.moved, args), **(kwargs or {}))
        return tree_map_only(torch.Tensor, self.moved, result)


class _Scalar(TorchDispatchMode):
    """Strides keep a remainder from torch's vectorised loop, in which a huge quotient gives NaN."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in ("fmod", "remainder"):
            args = tree_map_only(torch.Tensor, lambda t: torch.stack([t, t], -1)[..., 0], args)
        return op(*args, **(kwargs or {}))


def _differentiated(run, rows, parameter, seeds):
    leaves = [part.clone().requires_grad_() for part in (*rows.chunk(2, 1), parameter)]
    values = run(*leaves).expand(seeds.shape)
    gradients = [torch.zeros_like(leaf) for leaf in leaves]
    if values.requires_grad:
        gradients = torch.autograd.grad(values, leaves, seeds, materialize_grads=True)
    return values.detach(), torch.cat(gradients[:2], 1), gradients[2]


def _compile(program, rows, parameter, sparse, backend="native"):
    held = parameter.clone().requires_grad_()
    x, u = rows[0].chunk(2)
    user = UserFunction("h", lambda x, g: _steps(program, x, g[0], held), x, {0: u[None, None]})
    kernel = Kernel(lambda *r: outside(lambda h, *r: (h.rows(*r),), user, *r), (_steps,), user)

    def forever(tracer):
        tracer.program.exact = True
        return contextlib.nullcontext()

    with contextlib.nullcontext() if sparse else mock.patch.object(Tracer, "exactly", forever):
        compiled = Fused(kernel, rows.chunk(2, 1))
    executor = Backend(backend, rows.device)
    executor.build(compiled.stages[0].works)

    def run(x, u, parameter):
        tensors = [parameter if t is held else parameter[_part(t)] for t in user.captured]
        shaped = [t.reshape(like.shape) for t, like in zip(tensors, user.captured, strict=True)]
        return compiled(user, [x, u], shaped, executor)[0]

    return run


def _part(view):
    return slice(view.storage_offset(), view.storage_offset() + view.numel())


def _same(found, expected, tolerance, signed):
    close = ((found - expected).abs() <= tolerance) | (found == expected)
    other_zero = (found == expected) & (found.signbit() != expected.signbit()) & signed
    return (close & ~other_zero) | (found.isnan() & expected.isnan())


def faults(program, rows, parameter, sparse=True, backend="native"):
    """Return what differs. Unless ``sparse``, derivatives keep their zeros, and so all NaNs."""
    limits, run = torch.finfo(rows.dtype), _compile(program, rows, parameter, sparse, backend)
    seeds = torch.randn(len(rows), len(program), 4, generator=seeded(0), dtype=rows.dtype)
    values, gradients, _ = _differentiated(run, rows, parameter, seeds)
    plain = slice(len(rows) // 3)  # the parameter's gradient is a sum, which one NaN would spoil
    total = _differentiated(run, rows[plain], parameter, seeds[plain])[2]

    def eager(part, shared=False):
        def batched(x, u, parameter, pinned):
            each = torch.vmap(partial(_steps, program), (0, 0, None if shared else 0, 0))
            return each(x, u, parameter if shared else parameter.expand(len(x), 4), pinned)

        return _differentiated(
            lambda *a: batched(*a, values[part]), rows[part], parameter, seeds[part]
        )

    def everything():
        return *eager(slice(None))[:2], eager(plain)[2]

    def singly():
        with _Scalar():
            parts = [eager(slice(k, k + 1)) for k in range(len(rows))]
        return *(torch.cat([p[k] for p in parts]) for k in (0, 1)), sum(p[2] for p in parts[plain])

    rounded = torch.tensor([[name not in EXACT] for name, *_ in program])
    signed = torch.tensor([[name != "cross"] for name, *_ in program])  # torch fuses its products
    found, loose, expected = (values, gradients, total), (rounded, True, True), everything()

    def agreement(expected, spreads=(0, 0, 0)):
        agreed = []
        for k, (f, e) in enumerate(zip(found, expected, strict=True)):
            tolerance = 8 * limits.eps * e.abs().nan_to_num(0, 0) + limits.tiny + 16 * spreads[k]
            tolerance = torch.where(torch.as_tensor(loose[k]), tolerance, 0)
            same = _same(f, e, tolerance, signed if k == 0 else False)
            agreed.append(same | (e.isnan() & (k > 0) & sparse))
        return agreed

    def either(agreed, more):
        return [a | b for a, b in zip(agreed, more, strict=True)]

    agreed = agreement(expected)
    if not all(part.all() for part in agreed):
        spreads = [torch.zeros_like(part) for part in expected]
        for _ in range(12):
            with _Rounding():
                moved = everything()
            forgiven = agreement(moved)
            agreed = either(agreed, [forgiven[0] & rounded, *forgiven[1:]])
            for spread, m, e in zip(spreads, moved, expected, strict=True):
                torch.maximum(spread, (m - e).detach().abs().nan_to_num(0, math.inf), out=spread)
        agreed = either(agreed, agreement(expected, spreads))
    if not all(part.all() for part in agreed):
        agreed = either(agreed, agreement(singly(), spreads))
        agreed = either(agreed, agreement((*expected[:2], eager(plain, shared=True)[2]), spreads))
        agreed[2] |= ~(total.isfinite() | expected[2].isfinite())  # by the order of the sum
    return _report(program, rows, parameter, found, expected, agreed)


def _report(program, rows, parameter, found, expected, agreed):
    lines = {}
    for kind, f, e, good in zip(("value", "gradient", "sum"), found, expected, agreed, strict=True):
        for where in map(tuple, (~good).nonzero().tolist()):
            known = [*rows[where[0]].split(4), parameter, *found[0][where[0]]]
            step = program[where[1]] if kind == "value" else ()
            operands = [known[k].tolist() for k in step[1:] or range(len(known))]
            lines.setdefault(
                (kind, step), f"{kind} {step} {where}: {f[where]}, not {e[where]}, from {operands}"
            )
    return list(lines.values())
