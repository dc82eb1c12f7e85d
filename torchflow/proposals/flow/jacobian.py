"""The exact Jacobian of a step whose linearisation follows the particle."""

import torch
from torch import Tensor

from ...numerics.linalg import signed_log_det
from ...numerics.tensors import choose, identity
from ...update.whitened import Update
from .spectrum import Linearisation, is_wide
from .step import Step


def _apply(matrices: Tensor, rows: Tensor) -> Tensor:
    """Multiply each of ``matrices (P, n, p, q)`` by ``rows (P, r, q)``, giving ``(P, n, p, r)``."""
    return (matrices.flatten(1, 2) @ rows.mT).unflatten(1, matrices.shape[1:3])


def curvature(update: Update, u: Tensor, at: Linearisation) -> Tensor:
    """Return the second derivatives of h that the Jacobian of a flow step from u needs.

    With more observations than states it depends on JᵀJ and Jᵀc alone. Then the sums of the
    Hessians by each column of J, and by c, take the place of all m.
    """
    if is_wide(at.jacobian):
        return update.hessians(u)
    return update.hessians(u, torch.cat([at.jacobian.mT, at.target[:, None]], 1))


def step_jacobian(step: Step, bends: Tensor) -> Tensor:
    """Return the Jacobian ∂u₁/∂u of a flow step, given the ``curvature`` of h.

    It is the product rule on ``Step``, term by term. Each ``d_`` array has the direction after
    the row.
    """
    spectrum, (q0, q1) = step.spectrum, step.roots
    target, basis = step.linearisation.target, step.linearisation.basis
    moved = step.u if step.diffusion is None else torch.cat([step.u, step.noise], 1)
    if not spectrum.wide:
        bends, along_target = bends[:, :-1], bends[:, -1]
    works = (target != 0).any(1) | (spectrum.values[:, 0] > 0).any(1)  # if h fails, c = J = 0
    bends = (choose(works, basis.mT, 0) @ bends.flatten(2)).unflatten(
        2, bends.shape[2:]
    )  # (P, k, d, d)
    half, d_moved = (_apply(bends, rows).transpose(1, 2) for rows in (spectrum.leaving, moved))
    d_gram, d_target = half + half.mT, d_moved[..., 0]
    if not spectrum.wide:
        d_target, d_moved = d_target + along_target @ basis, _apply(d_gram, moved @ basis)
    d_q0, d_q1 = (q.sylvester(t[:, None] * d_gram) for q, t in ((q0, step.begin), (q1, step.end)))
    d_matrices = d_q1, d_q0, d_q0 + d_q1, d_q1
    d_vectors = d_target, d_target, d_moved[..., 0] + spectrum.entering.mT, d_moved[..., -1]
    terms = zip(step.matrices, step.solved, d_matrices, d_vectors, strict=False)
    d_sum = step.combine([m.solve(d_v - _apply(d_m, s)[..., 0]) for m, s, d_m, d_v in terms])
    d_arrival = spectrum.leave(q1.solve(d_sum - _apply(d_q1, step.pull)[..., 0]))
    if spectrum.wide:
        d_arrival = d_arrival + (step.pull @ bends.flatten(2)).view_as(d_arrival)
    unit = identity(step.u.shape[2], step.u)
    return (unit if step.diffusion is None else step.decay * unit) + d_arrival.mT


def log_volume_of(step: Step, bends: Tensor) -> tuple[Tensor, Tensor]:
    """Return log |det ∂u₁/∂u|, and whether the step folds."""
    sign, log_det = signed_log_det(step_jacobian(step, bends))
    return log_det, sign <= 0
