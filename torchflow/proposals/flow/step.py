"""The closed-form step of the Gaussian flow, for a model linearised as r(u) ≈ c - J u."""

import torch
from torch import Tensor

from .spectrum import Spectrum


class Step:
    """u₁ = κ u + ν ε + Jᵀ v, with Qᵢ = (I + λᵢ S)^½ and

        Q₁ v = λ₁ Q₁⁻¹ c - κ λ₀ Q₀⁻¹ c - κ (λ₁ - λ₀) (Q₀ + Q₁)⁻¹ J u - ν λ₁ (I + Q₁)⁻¹ J ε.

    Args:
        u: The whitened state at λ₀.
        noise: ε, the Brownian increment over the root of the step size. Unused if γ = 0.
        target: c.
        jacobian: J.
        begin: λ₀.
        end: λ₁.
        diffusion: γ, or None for the deterministic flow.
    """

    def __init__(
        self,
        u: Tensor,
        noise: Tensor,
        target: Tensor,
        jacobian: Tensor,
        begin: Tensor,
        end: Tensor,
        diffusion: Tensor | None,
    ) -> None:
        self.u, self.noise, self.begin, self.end = u, noise, begin, end
        self.spectrum = spectrum = Spectrum(jacobian)
        self.roots = q0, q1 = spectrum.root(begin), spectrum.root(end)
        size = end - begin
        self.decay = torch.ones_like(size) if diffusion is None else (-diffusion * size / 2).exp()
        # The terms of Q₁ v, each a coefficient times a matrix's inverse times a vector.
        self.coefficients = [end, -self.decay * begin, -self.decay * size]
        self.matrices = [q1, q0, q0 + q1]
        self.vectors = [target, target, jacobian @ u]
        free = self.decay * u
        if diffusion is not None:
            kick = (-torch.expm1(-diffusion * size)).sqrt()
            self.coefficients.append(-kick * end)
            self.matrices.append(q1 + 1)
            self.vectors.append(jacobian @ noise)
            free = free + kick * noise
        pairs = zip(self.matrices, self.vectors, strict=True)
        self.solved = [matrix.solve(spectrum.enter(vector)) for matrix, vector in pairs]
        self.pull = q1.solve(torch.stack(self.coefficients) @ torch.stack(self.solved))
        self.arrival = free + spectrum.leave(self.pull)
