"""The models that are fitted, each in its own terms and from a given start."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Binomial, Distribution, NegativeBinomial, Normal, Poisson

import torchflow

AUTOREGRESSION = {"phi": (-1, 1), "sigma": "positive"}
EPIDEMIC = {"beta": "positive", "rho": (0, 1), "eta": (0, 1)}
TOWN, RECOVERY = 38_000, 1 - math.exp(-2 / 7)


def parameter(value: Any) -> nn.Parameter:
    """Return a parameter in float64."""
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def local_level(level_variance: float, noise_variance: float) -> torchflow.StateSpaceModel:
    """Return a random walk that is seen with noise, from a start that says next to nothing."""
    return torchflow.StateSpaceModel(
        initial_mean=[0.0],
        initial_cov=1e7,
        transition=nn.Identity(),
        transition_cov=parameter(level_variance),
        observation=nn.Identity(),
        observation_cov=parameter(noise_variance),
    )


class Autoregression(torchflow.StateSpaceModel):
    """A state that returns to ``mu``, and starts from its stationary law."""

    def __init__(self, phi: float, sigma: float, mu: float) -> None:
        super().__init__()
        self.phi, self.sigma, self.mu = map(parameter, (phi, sigma, mu))
        self.double()

    def initial(self) -> Normal:
        return Normal(self.mu, self.sigma / (1 - self.phi**2).sqrt())

    def transition(self, x: Tensor) -> Normal:
        return Normal(self.mu + self.phi * (x - self.mu), self.sigma)


class Returns(Autoregression):
    """Stochastic volatility: the state is the log variance of a return."""

    def observation(self, x: Tensor) -> Normal:
        return Normal(0, (x / 2).exp())


class Counts(Autoregression):
    """The state is the log rate of a count."""

    def observation(self, x: Tensor) -> Poisson:
        return Poisson(x.exp())


class Week(Distribution):
    """The susceptible, the infected and the week's recoveries, seven days after a state."""

    def __init__(self, x: Tensor, beta: Tensor) -> None:
        self.x, self.beta = x, beta

    def sample(self) -> Tensor:  # type: ignore[override]
        susceptible, infected, recovered = self.x[0], self.x[1], 0 * self.x[2]
        for _ in range(7):
            new = Binomial(susceptible, 1 - (-self.beta * infected / TOWN / 7).exp()).sample()
            out = Binomial(infected, RECOVERY).sample()  # type: ignore[arg-type]
            susceptible, infected = susceptible - new, infected + new - out
            recovered = recovered + out
        return torch.stack([susceptible, infected, recovered])


class Measles(torchflow.StateSpaceModel):
    """An outbreak, with a contact rate, a share of cases reported and a share at first at risk."""

    def __init__(self, beta: float, rho: float, eta: float) -> None:
        super().__init__()
        self.beta, self.rho, self.eta = map(parameter, (beta, rho, eta))
        self.double()

    def initial(self) -> Week:
        one = torch.ones_like(self.eta)
        return Week(torch.stack([(self.eta * TOWN).round(), one, 0 * one]), self.beta)

    def transition(self, x: Tensor) -> Week:
        return Week(x, self.beta)

    def observation(self, x: Tensor) -> NegativeBinomial:
        return NegativeBinomial(10, self.rho * x[2] / (self.rho * x[2] + 10))
