"""Whether chains have mixed: split R-hat and effective draws, of ranks (Vehtari et al., 2021)."""

import warnings

import torch
from torch import Tensor

from ..numerics.errors import AccuracyWarning

_MOST_RHAT, _FEWEST_DRAWS = 1.05, 100


def mixing_of(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return R-hat and the effective number of ``draws (chains, n, k)``, each of shape ``(k,)``."""
    length = draws.shape[1] // 2
    halves = torch.cat([draws[:, :length], draws[:, -length:]]).permute(2, 0, 1).double()
    flat = halves.flatten(1).contiguous()
    ordered = flat.sort().values
    below, up_to = (torch.searchsorted(ordered, flat, right=on) for on in (False, True))
    shares = ((below + up_to).double() / 2 + 1 / 8) / (flat.shape[1] + 1 / 4)  # ties share a rank
    z = torch.special.ndtri(shares).view(halves.shape)
    within = z.var(2).mean(1)
    whole = within * (length - 1) / length + z.mean(2).var(1)
    spectrum = torch.fft.rfft(z - z.mean(2, keepdim=True), 2 * length).abs().square()
    covariances = torch.fft.irfft(spectrum)[..., : length // 2 * 2].mean(1) / length
    correlations = 1 - (within[:, None] - covariances) / whole[:, None]
    pairs = correlations.unflatten(1, (-1, 2)).sum(2).clamp_min(0).cummin(1).values  # Geyer's rule
    return (whole / within).sqrt(), flat.shape[1] / (2 * pairs.sum(1) - 1).clamp_min(1)


def warn_unless_mixed(posterior: dict[str, Tensor]) -> None:
    """Warn of each tensor whose chains disagree, or hold too few independent draws."""
    faults = []
    for name, draws in posterior.items():
        if draws.shape[1] < 4:
            faults.append(f"{name} (too few draws to tell)")
            continue
        flat = draws.reshape(*draws.shape[:2], -1)
        moving = flat.flatten(0, 1).std(0) > 0  # a constraint may fix an entry
        rhats, counts = mixing_of(flat[..., moving] if moving.any() else flat)
        rhat, count = float(rhats.max()), float(counts.min())
        if not (rhat <= _MOST_RHAT and count >= _FEWEST_DRAWS):
            faults.append(f"{name} (R-hat {rhat:.2f}, {count:.0f} effective draws)")
    if faults:
        warnings.warn(
            f"The chains have not mixed in {', '.join(faults)}. Draw more, use more particles or "
            "twist=True, or pass start=torchflow.fit(...).",
            AccuracyWarning,
            stacklevel=4,
        )
