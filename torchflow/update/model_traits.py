"""The traits of a model that decide which proposal it gets."""

from collections.abc import Sequence
from typing import NamedTuple


class ModelTraits(NamedTuple):
    """The facts that decide which proposals can serve a model.

    Attributes:
        squares: Whether the log-likelihood is a sum of squares, as with Gaussian noise.
        linear: Whether the posterior is exactly Gaussian.
        differentiable: Whether the log-likelihood is a sum of squares, or has two derivatives.
        straight: Whether the mean of Gaussian noise is linear in what is proposed.
        spread: Whether the covariance of Gaussian observation noise depends on the state.
        drawn: Whether each state is simply drawn from the dynamics, which leaves nothing to steer.
        discrete: Whether such a draw has no derivative either.
        networks: Whether any of its functions is too large to fuse, as a network is.
        observed_by_network: Whether the observation function is one of those. Under Gaussian noise
            it counts only if it has parameters, since a flow affords its Jacobian otherwise.
    """

    squares: bool
    linear: bool
    differentiable: bool
    straight: bool
    spread: bool
    drawn: bool
    discrete: bool
    networks: bool
    observed_by_network: bool

    @classmethod
    def of_all(cls, parts: Sequence["ModelTraits"]) -> "ModelTraits":
        """Return the traits of a model that switches between models with these traits."""
        columns = list(zip(*parts, strict=True))
        return cls(*map(all, columns[:4]), *map(any, columns[4:]))
