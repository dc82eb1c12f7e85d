"""The closed-form step of the Gaussian flow, for a model linearised as r(u) ≈ c - J u.

Where the linearisation follows the particle, the step's exact Jacobian is here too.
"""

import torch
from torch import Tensor

from ...numerics.linalg import signed_log_det
from ...numerics.tensors import choose, identity
from ...update.whitened import Update
from .spectrum import Linearisation, Spectrum, is_wide


class Step:
    """u₁ = κ u + ν ε + Jᵀ v, with Qᵢ = (I + λᵢ S)^½ and

        Q₁ v = λ₁ Q₁⁻¹ c - κ λ₀ Q₀⁻¹ c - κ (λ₁ - λ₀) (Q₀ + Q₁)⁻¹ J u - ν λ₁ (I + Q₁)⁻¹ J ε.

    Args:
        u: The whitened state at λ₀.
        noise: ε, the Brownian increment over the root of the step size. Unused if γ = 0.
        linearisation: c and J.
        begin: λ₀.
        end: λ₁.
        diffusion: γ, or None for the deterministic flow.
    """

    def __init__(
        self,
        u: Tensor,
        noise: Tensor,
        linearisation: Linearisation,
        begin: Tensor,
        end: Tensor,
        diffusion: Tensor | None,
    ) -> None:
        u, begin, end = u[:, None], begin[:, None, None], end[:, None, None]
        self.u, self.begin, self.end, self.size = u, begin, end, end - begin
        self.linearisation, self.diffusion = linearisation, diffusion
        self.spectrum = spectrum = Spectrum(linearisation)
        self.roots = q0, q1 = spectrum.root(begin), spectrum.root(end)
        # The terms of Q₁ v, each a coefficient times a matrix's inverse times a vector.
        self.coefficients = [end, -begin, -self.size]
        self.matrices = [q1, q0, q0 + q1]
        vectors, free = [spectrum.target, spectrum.target, spectrum.enter(u)], u
        if diffusion is not None:
            rate, self.noise = diffusion[:, None, None] * self.size, noise[:, None]
            self.decay, kick = (-rate / 2).exp(), (-torch.expm1(-rate)).sqrt()
            self.coefficients = [end, -self.decay * begin, -self.decay * self.size, -kick * end]
            self.matrices.append(q1 + 1)
            vectors.append(spectrum.enter(self.noise))
            free = self.decay * u + kick * self.noise
        self.solved = [m.solve(vector) for m, vector in zip(self.matrices, vectors, strict=True)]
        self.pull = q1.solve(self.combine(self.solved))
        self.arrival = (free + spectrum.leave(self.pull))[:, 0]

    def combine(self, terms: list[Tensor]) -> Tensor:
        """Return the sum of the coefficients times ``terms``."""
        total = self.coefficients[0] * terms[0]
        for coefficient, term in zip(self.coefficients[1:], terms[1:], strict=True):
            total = torch.addcmul(total, coefficient, term)
        return total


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
