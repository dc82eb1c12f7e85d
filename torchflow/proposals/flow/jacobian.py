"""The exact Jacobian of a step whose linearisation follows the particle."""

from torch import Tensor

from ...numerics.tensors import identity
from .step import Step


def step_jacobian(step: Step, hessian: Tensor) -> Tensor:
    """Return ∂u₁/∂u, given ``hessian (m, d, d)`` = ∂J/∂u.

    It is the product rule on ``Step``, term by term. Each ``d_`` array has the direction first.
    """
    spectrum, (q0, q1) = step.spectrum, step.roots
    jacobian, basis, d_jacobian = spectrum.jacobian, spectrum.basis, hessian.transpose(0, 1)
    if spectrum.wide:
        half = basis.mT @ (d_jacobian @ (jacobian.mT @ basis))
    else:
        half = (jacobian @ basis).mT @ d_jacobian @ basis
    d_gram = half + half.mT
    d_q0, d_q1 = q0.sylvester(step.begin * d_gram), q1.sylvester(step.end * d_gram)
    d_matrices = [d_q1, d_q0, d_q0 + d_q1, d_q1]
    d_target = d_jacobian @ step.u
    d_vectors = [d_target, d_target, d_target + jacobian.mT, d_jacobian @ step.noise]
    d_sum = -d_q1 @ step.pull
    for i, (coefficient, matrix) in enumerate(zip(step.coefficients, step.matrices, strict=True)):
        d_entered = spectrum.enter(d_vectors[i])
        if not spectrum.wide:
            d_entered = d_entered + step.vectors[i] @ d_jacobian @ basis
        d_sum = d_sum + coefficient * matrix.solve(d_entered - d_matrices[i] @ step.solved[i])
    d_arrival = spectrum.leave(q1.solve(d_sum))
    if spectrum.wide:
        d_arrival = d_arrival + (basis @ step.pull) @ d_jacobian
    return step.decay * identity(len(step.u), step.u) + d_arrival.mT
