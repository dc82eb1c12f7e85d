"""Uses of every operation that the compiler accepts, as functions of three vectors of length 4."""

import torch
from torch.nn import functional as F


def whole(a):
    return a.detach().nan_to_num(0).clamp(-9, 9).long()


def nonzero(a):
    return torch.where(whole(a) == 0, 3, whole(a))


def place(a, size=4):
    return whole(a) % size


def other_float(a):
    return a.to(torch.float32 if a.dtype == torch.float64 else torch.float64)


def edited(a, b, c):
    a = a + 0 * b.detach().nan_to_num(0, 0, 0) * c.detach().nan_to_num(0, 0, 0)
    a[0] = b[1]
    a[1:3].mul_(2).add_(c[2:])
    a[3].zero_()
    return a


def filled(a, b, c):
    a = a.clone()
    a[1:3].fill_(0.7)
    return a


def _unary(names):
    return {name: lambda a, b, c, name=name: getattr(torch, name)(a) for name in names.split()}


def _binary(names):
    return {name: lambda a, b, c, name=name: getattr(torch, name)(a, b) for name in names.split()}


# Each of these is correctly rounded, so compiled code must give the very same bits.
EXACT = {
    **_unary("neg abs sign sgn floor ceil trunc round reciprocal isnan isinf isfinite logical_not"),
    **_unary("nan_to_num relu argmax argmin any all"),
    **_binary("add sub mul div fmod remainder maximum minimum lt le gt ge eq ne"),
    **_binary("logical_and logical_or logical_xor clamp_min clamp_max"),
    "with numbers": lambda a, b, c: (0.1 - a) * 0.3 + 0.7 + b / 0.1,
    "sign of a product": lambda a, b, c: (a * b).sgn(),
    "times zero": lambda a, b, c: a * 0 + b * 1,
    "plus zero": lambda a, b, c: a + 0,
    "zero over": lambda a, b, c: torch.zeros_like(a) / a - 0,
    "zero minus": lambda a, b, c: 0 - a,
    "product and sum": lambda a, b, c: a * b + c,
    "itself": lambda a, b, c: (a - a) + b / b,
    "threshold": lambda a, b, c: (a >= 0.7) * b,
    "tenths": lambda a, b, c: (a / 0.1).floor() + a.detach() // 0.1,
    "of a tenth": lambda a, b, c: a % 0.1,
    "of one": lambda a, b, c: a % 1 + 1 / b.fmod(1),
    "into seven": lambda a, b, c: torch.remainder(7.0, a.detach()),
    "floored quotient": lambda a, b, c: (a / b).floor(),
    "floor_divide": lambda a, b, c: a.detach() // b.detach(),
    "div floor": lambda a, b, c: torch.div(a, b, rounding_mode="floor"),
    "div trunc": lambda a, b, c: torch.div(a, b, rounding_mode="trunc"),
    "literals": lambda a, b, c: a * a.new_tensor([0.0, -0.0, 0.1, torch.inf]),
    "square": lambda a, b, c: a**2,
    "powers 0 and 1": lambda a, b, c: a**0 + b**1,
    "clamp": lambda a, b, c: a.clamp(-0.7, 1),
    "clamp at zero": lambda a, b, c: a.clamp(min=0),
    "clamp by tensors": lambda a, b, c: a.clamp(b, c),
    "where": lambda a, b, c: torch.where(a > 0, b, c),
    "where numbers": lambda a, b, c: torch.where(a < b, 0.1, c),
    "masked_fill": lambda a, b, c: a.masked_fill(b > c, 2),
    "leaky_relu": lambda a, b, c: F.leaky_relu(a, 0.1),
    "masks": lambda a, b, c: (~(a > 0) & (b > 0)) | ((c > 0) ^ (a < b)),
    "mask arithmetic": lambda a, b, c: (a > 0) * (b > 0) + (c > 0),
    "count": lambda a, b, c: (a > b).sum(),
    "any of one": lambda a, b, c: a[:1].any(),
    "other float": lambda a, b, c: other_float(a) * 0.1 + b,
    "other root": lambda a, b, c: other_float(a).sqrt().floor(),
    "other comparison": lambda a, b, c: torch.where(other_float(a) >= 0.7, other_float(b), 0.1),
    "integers": lambda a, b, c: whole(a) * whole(b) - whole(c).abs() + whole(a).sign() ** 2,
    "integer division": lambda a, b, c: whole(a) // nonzero(b) * 20 + whole(a) % nonzero(b),
    "integer truncation": lambda a, b, c: (
        whole(a).div(nonzero(b), rounding_mode="trunc") * 20 + whole(a).fmod(nonzero(b))
    ),
    "integer quotient": lambda a, b, c: whole(a) / whole(b),
    "large integers": lambda a, b, c: (whole(a) * 2**60 + 1) % 7,
    "short integers": lambda a, b, c: (whole(a).int() * 2**29).maximum(whole(b).int()),
    "amax": lambda a, b, c: a.amax() - b.amin(),
    "max": lambda a, b, c: a.max() - b.min(),
    "max along": lambda a, b, c: torch.cat([a.view(2, 2).max(0)[0], b.view(2, 2).min(1)[0]]),
    "place of max": lambda a, b, c: a.max(0)[1] * 4 + b.min(0)[1],
    "slices": lambda a, b, c: torch.cat([a[1:3], torch.stack([b[0], c[-1]])]),
    "shuffles": lambda a, b, c: a.flip(0).roll(1) + b[:2].repeat(2),
    "triangles": lambda a, b, c: (a.view(2, 2).tril() + b.view(2, 2).triu(1)).T.reshape(4),
    "diagonals": lambda a, b, c: torch.diag_embed(a.view(2, 2).diagonal()).flatten(),
    "in place": edited,
    "fill": filled,
    "fixed index": lambda a, b, c: a[[3, 0, 0, -2]],
    "index": lambda a, b, c: a[place(b, 8) - 4],
    "two indices": lambda a, b, c: a.view(2, 2)[place(b, 2), place(c, 2)],
    "index of columns": lambda a, b, c: a.view(2, 2)[:, place(b[:2], 2)].flatten(),
    "gather": lambda a, b, c: a.gather(0, place(b)),
    "index_select": lambda a, b, c: a.index_select(0, place(b)),
    "fixed index_select": lambda a, b, c: a.index_select(0, torch.arange(4) // 2),
    "scatter": lambda a, b, c: a.scatter(0, place(b[:1]), c[:1]),
    "scatter_add": lambda a, b, c: a.scatter_add(0, place(b[:1]), c[:1]),
}

ROUNDED = {
    **_unary("exp exp2 expm1 log log1p log2 log10 sqrt rsqrt sin cos tan asin acos atan"),
    **_unary("sinh cosh tanh erf erfc sigmoid sum mean"),
    **_binary("atan2 hypot pow logaddexp xlogy dot"),
    **{f"power {p}": lambda a, b, c, p=p: a**p for p in (3, 5, -1, -2, -3, 0.5, -0.5, 1.5, 0.7)},
    "power of two": lambda a, b, c: 2.5**a,
    "alpha": lambda a, b, c: torch.add(a, b, alpha=0.3) - torch.sub(c, b, alpha=2),
    **{f.__name__: lambda a, b, c, f=f: f(a) for f in (F.softplus, F.elu, F.selu, F.silu)},
    "logsigmoid": lambda a, b, c: F.logsigmoid(a),
    "lgamma": lambda a, b, c: a.detach().lgamma(),
    "prod": lambda a, b, c: a.detach().prod(),
    "cumsum": lambda a, b, c: a.cumsum(0),
    "sum along": lambda a, b, c: torch.cat([a.view(2, 2).sum(0), b.view(2, 2).mean(1)]),
    "norm": lambda a, b, c: a.norm(),
    "norm of one": lambda a, b, c: a[:1].norm(),
    "1-norm": lambda a, b, c: a.norm(1),
    "logsumexp": lambda a, b, c: a.logsumexp(0),
    "softmax": lambda a, b, c: a.softmax(0),
    "log_softmax": lambda a, b, c: a.log_softmax(0),
    "cross": lambda a, b, c: torch.cat([torch.linalg.cross(a[:3], b[1:]), c[:1]]),
    "matmul": lambda a, b, c: (a.view(2, 2) @ b.view(2, 2)).flatten(),
    "matrix and vector": lambda a, b, c: (a.view(2, 2) @ b[:2]).repeat(2),
    "sparse matrix": lambda a, b, c: torch.eye(4, dtype=a.dtype).roll(1, 0) @ a,
    "linear": lambda a, b, c: F.linear(a.view(2, 2), b.view(2, 2), c[:2]).flatten(),
    "addmv": lambda a, b, c: torch.addmv(a[:2], b.view(2, 2), c[:2], beta=0.5).repeat(2),
}

OPERATIONS = EXACT | ROUNDED
