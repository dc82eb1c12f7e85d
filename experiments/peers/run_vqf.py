"""VQF with its default settings, on the rows of each recording."""

import numpy as np
import vqf

from .protocol import load, serve

p = load()


def run(_: int, index: int) -> np.ndarray:
    """Return one recording's quaternions, with w last."""
    parts = [np.ascontiguousarray(x) for x in np.split(p[f"rows {index}"], 3, 1)]
    found = vqf.VQF(float(p["intervals"][index])).updateBatch(*parts)
    return np.roll(found["quat9D"], -1, 1)


serve(run)
