"""Cholera in Dhaka, 1891 to 1940: the model of King, Ionides, Pascual and Bouma (2008)."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

import torchflow

from .models import parameter

STEPS, MORTALITY, FLOOR = 20, 0.02, 1e-18  # Euler steps in a month; per year; the least likelihood
DT = 1 / (12 * STEPS)
PUBLISHED: dict[str, Any] = {
    "recovery": 20.8,
    "waning": 19.1,
    "fatality": 0.06,
    "trend": -0.00498,
    "contact": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).tolist(),
    "sigma": 3.13,
    "tau": 0.23,
    "shares": [0.621, 0.378, 0.000843, 0.000972, 1.16e-7],
}
BOX: dict[str, Any] = {  # from which a search starts
    "recovery": (10, 40),
    "waning": (0.2, 30),
    "fatality": (0.03, 0.6),
    "trend": (-0.01, 0),
    "contact": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8]),
    "reservoir": ([-10] * 6, [0] * 6),
    "sigma": (1, 5),
    "tau": (0.1, 0.5),
    "shares": ([0] * 5, [1] * 5),
}
_POSITIVE = "recovery", "waning", "fatality", "sigma", "tau"
CONSTRAINTS = dict.fromkeys(_POSITIVE, "positive") | {"shares": constraints.simplex}


class Cholera(torchflow.StateSpaceModel):
    """The state: the susceptible, the infected, three stages of immunity, and the month's deaths.

    A month in which any of them falls below zero is impossible, and is marked by deaths of -1.
    """

    def __init__(self, population: float, **values: Any) -> None:
        super().__init__(initial_cov=0.0, transition_noise=STEPS)
        values["shares"] = np.divide(values["shares"], sum(values["shares"]))
        for name, value in values.items():
            setattr(self, name, parameter(value))
        self.population = population
        self.double()

    @property
    def initial_mean(self) -> Tensor:  # type: ignore[override]
        own: Any = self
        return torch.cat([own.shares * self.population, own.shares.new_zeros(1)])

    def transition(self, x: Tensor, u: dict[str, Tensor], noise: Tensor) -> Tensor:
        own: Any = self
        contact = (own.trend * u["years"] + u["seasons"] @ own.contact).exp()
        force = (contact + own.sigma / math.sqrt(DT) * noise) * (DT / u["population"])
        reservoir = (u["seasons"] @ own.reservoir).exp() * DT
        births = (u["growth"] + MORTALITY * u["population"]) * DT
        passing = torch.stack([own.recovery, *[3 * own.waning] * 3]) * DT
        people, deaths, least = x[:5], 0 * x[5], 0 * x[5]
        for k in range(STEPS):
            new, dead = (
                (reservoir[k] + force[k] * people[1]) * people[0],
                own.fatality * DT * people[1],
            )
            moved = passing * people[1:]
            gained = torch.cat([torch.stack([births[k] + moved[3], new]), moved[:3]])
            lost = torch.cat([torch.stack([new, moved[0] + dead]), moved[1:]])
            people, deaths = people * (1 - MORTALITY * DT) + gained - lost, deaths + dead
            people, least = people.clamp_min(0), least.minimum(people.amin())
        return torch.cat([people, torch.where(least < 0, -1, deaths)[None]])

    def observation_log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        spread = self.tau * x[5].clamp_min(1e-9)  # type: ignore[operator]
        normal = -0.5 * ((y[0] - x[5]) / spread) ** 2 - spread.log() - 0.5 * math.log(2 * math.pi)
        return normal.logaddexp(torch.full_like(normal, math.log(FLOOR)))


def read(folder: Path) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the deaths, after a blank for the start, and the covariates at each Euler step."""
    deaths, times, table = (
        np.genfromtxt(folder / f"{name}.csv", delimiter=",", skip_header=1)[:, 1:]
        for name in ("dacca", "covart", "covars")
    )
    steps = times[0, 0] + DT * np.arange(-STEPS, STEPS * len(deaths)).reshape(-1, STEPS)
    found = torch.tensor(np.stack([np.interp(steps, times[:, 0], each) for each in table.T], 2))
    inputs = dict(zip(("years", "growth", "population"), found.unbind(2), strict=False))
    return torch.tensor([math.nan, *deaths[:, 1]]), inputs | {"seasons": found[..., 3:]}


def invented(months: int) -> tuple[Tensor, dict[str, Tensor]]:
    """Return made-up data in the form that ``read`` gives."""
    ones = torch.ones(1 + months, STEPS)
    inputs = {"years": ones, "growth": ones, "population": 2e6 * ones}
    seasons = torch.ones(1 + months, STEPS, 6) / 6
    return torch.tensor([math.nan] + [2641] * months), inputs | {"seasons": seasons}
