"""The closed-form step of the Gaussian flow, for a model linearised as r(u) ≈ c - J u."""

import torch
from torch import Tensor

from .spectrum import Linearisation, Spectrum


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
