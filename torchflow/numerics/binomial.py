"""A binomial draw as a plain function of a seed, so that compiled code can make the same one.

Each back end has a twin of it. Small means invert the distribution function, and the
others use transformed rejection (Hörmann, 1993). Uniform numbers come from hashing the seed.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LEAST_MEAN = 10  # for which rejection holds
_LONGEST_SEARCH = 100  # beyond it a smaller mean leaves less than rounding
_STIRLING = np.array(
    [math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(math.tau) / 2 for x in range(1, 8)]
)


def _uniform(keys: np.ndarray, number: int) -> np.ndarray:
    """Return each key's uniform number of this index, by the SplitMix64 hash."""
    z = keys + np.uint64(number * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


def _by_inversion(n: np.ndarray, p: np.ndarray, keys: np.ndarray) -> np.ndarray:
    left, mass, odds = _uniform(keys, 1), np.exp(n * np.log1p(-p)), p / (1 - p)
    found = np.zeros_like(n)
    for k in range(1, _LONGEST_SEARCH):
        left = left - mass
        if not (beyond := (left > 0) & (k <= n)).any():
            break
        found, mass = found + beyond, mass * odds * np.maximum(n - (k - 1), 0) / k
    return found


def _log_gamma_gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return log Γ(a) - log Γ(b) - (a - b)(log a - 1), without cancellation at large arguments."""

    def remainder(x: np.ndarray) -> np.ndarray:
        s = 1 / (x * x)
        series = (1 / 12 - (1 / 360 - (1 / 1260 - s / 1680) * s) * s) / x
        return np.where(x < 8, _STIRLING[np.minimum(x, 7).astype(int) - 1], series)

    return (b - 0.5) * np.log1p((a - b) / b) + remainder(a) - remainder(b)


def _by_rejection(n: np.ndarray, p: np.ndarray, keys: np.ndarray, attempt: int = 1) -> np.ndarray:
    spread, mode = np.sqrt(n * p * (1 - p)), np.floor((n + 1) * p)
    b = 1.15 + 2.53 * spread
    a = 0.0248 * b + 0.01 * p - 0.0873
    u, v = _uniform(keys, 2 * attempt - 1) - 0.5, _uniform(keys, 2 * attempt)
    edge = 0.5 - np.abs(u)
    tried = np.floor((2 * a / edge + b) * u + (n * p + 0.5))
    k, height = tried.clip(0, n), v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
    log_ratio = _log_gamma_gap(mode + 1, k + 1) + _log_gamma_gap(n - mode + 1, n - k + 1)
    log_ratio += (k - mode) * np.log((n - mode + 1) * p / ((mode + 1) * (1 - p)))
    inside = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
    if (again := (k != tried) | ~(inside | (np.log(height) <= log_ratio))).any():
        k[again] = _by_rejection(n[again], p[again], keys[again], attempt + 1)
    return k


def draws_on_the_host(*arguments: Tensor) -> Tensor:
    """Return what ``binomial`` does, by way of NumPy."""
    arguments = torch.broadcast_tensors(*arguments)
    n, chance, seeds = (x.cpu().numpy().flatten() for x in arguments)
    valid = (n >= 0) & (n < 2**53) & (n == np.floor(n)) & (chance >= 0) & (chance <= 1)
    p, found = np.where(valid, np.minimum(chance, 1 - chance), 0), np.full_like(n, math.nan)
    many = np.where(valid, n, 0) * p >= _LEAST_MEAN
    for method, chosen in (_by_rejection, many), (_by_inversion, valid & ~many):
        if chosen.any():
            found[chosen] = method(n[chosen], p[chosen], seeds.view(np.uint64)[chosen])
    draws = np.where(chance > 0.5, n - found, found).reshape(arguments[0].shape)
    return torch.from_numpy(draws).to(arguments[0].device)


def _batched(info: Any, axes: Any, *arguments: Tensor) -> tuple[Tensor, int]:
    led = [x[None] if k is None else x.movedim(k, 0) for x, k in zip(arguments, axes, strict=True)]
    return binomial(*led), 0


_library = torch.library.Library("torchflow", "FRAGMENT")
_library.define("binomial(Tensor trials, Tensor chance, Tensor seeds) -> Tensor")
_library.impl("binomial", draws_on_the_host, "CompositeExplicitAutograd")
torch.library.register_vmap("torchflow::binomial", _batched, lib=_library)


def binomial(trials: Tensor, chance: Tensor, seeds: Tensor) -> Tensor:
    """Return a draw for each seed, or NaN if its law is invalid. All are float64, of one rank."""
    return torch.ops.torchflow.binomial(trials, chance, seeds)
