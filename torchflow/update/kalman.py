"""The Kalman filter on covariances, for many steps at once, with its gradient written out.

Its work is a few matrix products a step, so it is the form for many states. It loses digits where a
variance shrinks far, which the square-root form does not, so a caller must look out for that.

Sequences that have the same covariances are the K columns of one mean. So means are ``(G, d, K)``
and covariances ``(G, d, d)``, where G K is the number of sequences.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.gradients import are_zero, first_order_only
from ..numerics.internals import is_absent
from ..numerics.precision import full_precision
from .transitions import Dense

_EVENED_EVERY = 4  # steps. Unstable dynamics would let rounding's asymmetry grow.


class System(NamedTuple):
    """x = A x + b + N(0, Q), and y = H x + N(0, R). The first six are led by ``(T or 1, G or 1)``.

    Attributes:
        Q: Its variances, or the matrix.
        y: Less any offset of the sensor's, shape ``(T, G, m, K)``.
        mean: That before the first step, and ``covariance`` likewise.
        start_mean: That of a fresh start, and ``start_covariance`` likewise.
    """

    A: Tensor
    b: Tensor
    Q: Tensor
    H: Tensor
    R: Tensor
    y: Tensor
    mean: Tensor
    covariance: Tensor
    start_mean: Tensor
    start_covariance: Tensor


class Filtered(NamedTuple):
    """Each step's results, led by ``(T, G)``.

    Attributes:
        misses: y less its prediction, and ``spreads`` the covariance of that.
        variances: Those of the predicted state. They have no gradient.
        last: The last covariance again, so that its gradient needs no zeros for all the others.
    """

    means: Tensor
    covariances: Tensor
    misses: Tensor
    spreads: Tensor
    variances: Tensor
    last: Tensor


Fresh = Sequence[Tensor | bool]  # at each step, whether all start afresh; or which, ``(G, 1, 1)``


def filtered(system: System, fresh: Fresh, form: Dense, refusal: str) -> Filtered:
    """Filter all the steps. A second derivative is an error, with the ``refusal`` as its words."""
    return Filtered(*_Steps.apply(fresh, form, refusal, *system))


def _each(values: Tensor, steps: int, groups: int | None = None) -> Sequence[Tensor]:
    values = values if groups is None else values.expand(-1, groups, *values.shape[2:])
    return values.unbind() * (steps // len(values))


def _forward(s: System, fresh: Fresh, form: Dense) -> list[Tensor]:
    (steps, groups, width, count), size = s.y.shape, s.mean.shape[1]
    shapes = (
        (size, count),
        (size, size),
        (width, count),
        (width, width),
        (width, size),
        (width, size),
    )
    made = [s.y.new_empty(steps, groups, *shape) for shape in shapes]
    rows = zip(
        fresh,
        *[_each(x, steps) for x in s[:3]],
        *[_each(x, steps, groups) for x in s[3:6]],
        strict=True,
    )
    m, P, inverses = s.mean, s.covariance, []
    for (new, A, b, Q, H, R, y), (mean, covariance, miss, S, G, gain) in zip(
        rows, zip(*made, strict=True), strict=True
    ):
        if new is True:
            m, P = s.start_mean, s.start_covariance.clone(memory_format=torch.contiguous_format)
        else:
            m, P = form.times(A, m).add_(b), form.times(A, form.after(P, A, True))
            (P.diagonal(0, 1, 2) if Q.ndim == 2 else P).add_(Q)
            if new is not False:
                m, P = torch.where(new, s.start_mean, m), torch.where(new, s.start_covariance, P)
        torch.baddbmm(y, H, m, alpha=-1, out=miss)
        torch.baddbmm(R, torch.bmm(H, P, out=G), H.mT, out=S)
        inverses.append(S.reciprocal() if width == 1 else torch.linalg.inv_ex(S).inverse)
        torch.bmm(inverses[-1], G, out=gain)
        m = torch.baddbmm(m, gain.mT, miss, out=mean)
        P.baddbmm_(G.mT, gain, beta=0.5, alpha=-0.5)
        P = torch.add(P, P.mT, out=covariance)
    return [*made, torch.stack(inverses) @ made[2]]


def _backward(
    s: System, fresh: Fresh, form: Dense, kept: Sequence[Tensor], seeds: Any, wanted: System
) -> System:
    """M and W are the gradients of a step's mean and covariance."""
    (means, covariances, G, gains, pulls), (steps, groups) = kept, s.y.shape[:2]
    sized = [
        x.new_zeros(len(x), groups, *x.shape[2:]) if on else None
        for x, on in zip(s[:3], wanted, strict=False)
    ]
    dy = (
        torch.zeros_like(s.y)
        if seeds[2] is None
        else seeds[2].clone(memory_format=torch.contiguous_format)
    )
    dR = (
        G.new_zeros(*G.shape[:3], G.shape[2])
        if seeds[3] is None
        else (seeds[3] + seeds[3].mT).contiguous() / 2
    )
    dG, zeros = torch.empty_like(G), [torch.zeros_like(x[0]) for x in (means, covariances)]
    (M, W), starts = [x.clone() for x in zeros], zeros
    W = W if seeds[5] is None else (seeds[5][0] + seeds[5][0].mT).contiguous() / 2
    given = [*sized, *seeds[:2], s.A, gains, pulls, dy, dR, dG]
    rows = [[None] * steps if x is None else _each(x, steps) for x in given]
    rows += [_each(s.H, steps, groups), [s.mean, *means[:-1]], [s.covariance, *covariances[:-1]]]
    for t, row in reversed([*enumerate(zip(*rows, strict=True))]):
        dA, db, dQ, dm, dP, A, gain, pull, de, dS, X, H, m, P = row
        M = M if dm is None else M.add_(dm)
        W = W if dP is None else W.add_(dP, alpha=0.5).add_(dP.mT, alpha=0.5)
        u, KW = torch.bmm(gain, M), torch.bmm(gain, W)
        dS.baddbmm_(KW, gain.mT).baddbmm_(u, pull.mT, alpha=-0.5).baddbmm_(pull, u.mT, alpha=-0.5)
        torch.baddbmm(KW, pull, M.mT, beta=-2, out=X).baddbmm_(dS, H)
        W.baddbmm_(torch.cat([H, X], 1).mT, torch.cat([X, H], 1), alpha=0.5)
        M.baddbmm_(H.mT, de.add_(u), alpha=-1)
        if (new := fresh[t]) is not False:
            shares = [x * new for x in (M, W)]
            starts = [*map(torch.add, starts, shares)]
            M, W = M - shares[0], W - shares[1]
            if new is True:
                continue
        if db is not None:
            db.add_(M)
        if dQ is not None:
            dQ.add_(W.diagonal(0, 1, 2) if dQ.ndim == 2 else W)
        WA = form.after(W, A)
        if dA is not None:
            form.add_slope(dA, WA, P, 2)
            form.add_slope(dA, M, m, 1)
        M, W = form.times(A, M, True), form.times(A, WA, True)
        W = W if t % _EVENED_EVERY else (W + W.mT).mul_(0.5)
    dH = None
    if wanted.H:  # the predicted moments follow from the updated ones
        dH = dG @ covariances + (dG @ G.mT) @ gains + dR @ G - dy @ (means - G.mT @ pulls).mT
    found: Any = *sized, dH, dR, dy, M, W, *starts
    parts: Any = zip(found, s, wanted, strict=True)
    found = [g.sum_to_size(x.shape) if on else None for g, x, on in parts]
    return System(*found)


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fresh: Fresh, form: Dense, refusal: str, *system: Tensor) -> Any:
        given = System(*[x.detach() for x in system])
        means, covariances, misses, spreads, G, gains, pulls = _forward(given, fresh, form)
        variances = covariances.diagonal(0, 2, 3) + (G * gains).sum(2)
        ctx.fresh, ctx.form, ctx.refusal = fresh, form, refusal
        ctx.save_for_backward(*system, means, covariances, G, gains, pulls)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(variances)
        return means, covariances, misses, spreads, variances, covariances[-1:].clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Tensor | None, ...]:
        if are_zero(seeds):
            return (None,) * len(ctx.needs_input_grad)
        count, saved = len(System._fields), ctx.saved_tensors
        given, kept = (
            System(*[x.detach() for x in saved[:count]]),
            [x.detach() for x in saved[count:]],
        )
        present = [None if seed is None or is_absent(seed) else seed for seed in seeds]
        with torch.no_grad(), full_precision(given.y.device):
            wanted = System(*ctx.needs_input_grad[3:])
            found = _backward(given, ctx.fresh, ctx.form, kept, present, wanted)
        return None, None, None, *first_order_only(found, [*saved[:count], *seeds], ctx.refusal)
