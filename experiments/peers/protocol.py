"""What the benchmark and a peer's script exchange, and the models in any array library.

The script gets the path of an ``.npz`` problem. For each line "particles data-set" on its standard
input it prints one line of JSON. So the benchmark can take turns between libraries.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def load() -> dict[str, Any]:
    """Return the problem: m, P, A, Q, observations y, what their law needs, and any options."""
    return {"threshold": 1.1} | dict(np.load(sys.argv[1]))


def _on_hills(xp: Any, p: dict[str, Any], x: Any) -> Any:
    east, north = x[..., 0, None] - p["centres"][0], x[..., 1, None] - p["centres"][1]
    a, b, c = p["shapes"]
    return (p["heights"] * xp.exp(east * (a * east + b * north) + c * north * north)).sum(-1)


def _knots(xp: Any, cells: Any, size: int) -> list[tuple[Any, Any]]:
    place = cells + (size - 1) / 2
    t = place - (first := xp.floor(place))
    s = 1 - t
    weights = s**3, 4 + t * t * (3 * t - 6), 4 + s * s * (3 * s - 6), t**3
    return [
        (xp.asarray(xp.clip(first + k, 0, size - 1), dtype=xp.int64), weight / 6)
        for k, weight in enumerate(weights, -1)
    ]


def _on_map(xp: Any, p: dict[str, Any], x: Any) -> Any:
    heights = p["heights"]
    columns, rows = (_knots(xp, x[..., k] / p["spacing"][k], heights.shape[1 - k]) for k in (0, 1))
    return sum(a * sum(b * heights[row, column] for column, b in columns) for row, a in rows)


def observe(xp: Any, p: dict[str, Any], x: Any) -> Any:
    """Return h(x) for states ``(..., d)``. ``xp`` is NumPy, JAX's NumPy or torch."""
    if "heights" not in p:
        upper, lower = x[..., 4], x[..., 4] + x[..., 5]
        reach = x[..., 6] * xp.cos(upper) + x[..., 7] * xp.cos(lower)
        rise = x[..., 6] * xp.sin(upper) + x[..., 7] * xp.sin(lower)
        hand = x[..., 0] + reach * xp.cos(x[..., 3]), x[..., 1] + rise
        depth = x[..., 2] + reach * xp.sin(x[..., 3])
        return (
            xp.stack(
                [x[..., 0] / x[..., 2], x[..., 1] / x[..., 2], hand[0] / depth, hand[1] / depth], -1
            )
            + 1
        )
    ground = _on_map(xp, p, x) if "spacing" in p else _on_hills(xp, p, x)
    distance = xp.sqrt(x[..., 0] ** 2 + x[..., 1] ** 2 + x[..., 2] ** 2)
    rate = (x[..., 0] * x[..., 3] + x[..., 1] * x[..., 4] + x[..., 2] * x[..., 5]) / distance
    return xp.stack([xp.arctan2(x[..., 0], x[..., 1]), distance, x[..., 2] - ground, rate], -1)


def log_likelihood(xp: Any, p: dict[str, Any], x: Any, y: Any) -> Any:
    """Return log p(y | x) up to a constant, with the bearing wrapped."""
    if "trials" in p:
        return (y * x - p["trials"] * xp.logaddexp(0, x))[..., 0]
    if "level" in p:
        return -0.5 * (x + y * y * xp.exp(-x - p["level"]))[..., 0]
    residual = y - observe(xp, p, x)
    residual = residual - p["periods"] * xp.round(residual / (2 * np.pi))
    return -0.5 * (residual * residual / p["R"]).sum(-1)


def serve(run: Callable[[int, int], Any]) -> None:
    """Answer requests with ``run(particles, data_set)``, and its time.

    It returns the filtered means or, if the problem has ``evidence``, the log-likelihood.
    """
    for line in sys.stdin:
        began = time.perf_counter()
        means = np.asarray(run(*map(int, line.split())))
        print(
            json.dumps({"seconds": time.perf_counter() - began, "mean": means.tolist()}), flush=True
        )
