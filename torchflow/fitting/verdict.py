"""Judging a maximum: was it reached, how precise is it, and what should the user be told."""

from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Objective, Peak
from .probing import survey

_INVOLVED = 0.1  # the least part that a coordinate has in a direction that is named for it
_NARROW, _NARROW_IN_NOISE = 0.002, 0.03  # below this, an eigenvalue of the correlations is a ridge


class Verdict(NamedTuple):
    """What is known of a maximum, in coordinates.

    Attributes:
        converged: Whether it is a maximum, as far as every test can tell.
        covariance: The inverse of the observed information, over the directions that have any.
        wobble: The covariance that Monte Carlo error adds to the point.
        unknown: Which coordinates have no standard error.
        warnings: What the user should be told.
    """

    converged: bool
    covariance: Tensor
    wobble: Tensor
    unknown: Tensor
    warnings: list[str]


def named(labels: list[str], chosen: Tensor) -> str:
    """Return the chosen labels as a phrase."""
    names = list(dict.fromkeys(label for label, on in zip(labels, chosen, strict=True) if on))
    return ", ".join(names[:12]) + f" and {len(names) - 12} more" * (len(names) > 12)


def narrow_ridge(peak: Peak) -> tuple[int, Tensor] | None:
    """Return the coordinate that runs most along a noisy peak's ridge, if any, and a covariance."""
    information = peak.informations.mean(0)
    scales = information.diagonal().rsqrt()
    if not (information.isfinite().all() and scales.isfinite().all()):
        return None
    curvatures, axes = torch.linalg.eigh(information * scales * scales[:, None])
    if curvatures[0] > 5 * _NARROW_IN_NOISE:
        return None
    root = scales[:, None] * axes * curvatures.clamp_min(_NARROW).rsqrt()
    return int(axes[:, 0].abs().argmax()), root @ root.mT


def judge(objective: Objective, peak: Peak, widths: Tensor, labels: list[str]) -> Verdict:
    """Test a peak by fresh runs around it, and invert its information."""
    around = survey(objective, peak.point[None], widths[None])
    level, information = around.level[0], peak.informations.mean(0)
    broken = around.blocked[0] | information.diagonal().isnan()
    flat = level.all(0) & ~objective.widest.isfinite()
    flat |= level.all(0) & ~_matters(objective, peak.point, level.all(0))
    edge = level.any(0) & ~flat & (objective.widest.isfinite() | ~broken)
    free = ~(edge | flat | broken)
    scales = information.diagonal().abs().rsqrt().nan_to_num(0, 0, 0).where(free, 0)
    drawn = (peak.informations * scales * scales[:, None]).nan_to_num(0, 0, 0)
    curvatures, axes = torch.linalg.eigh(drawn.mean(0) + (~free).double().diag())
    errors = (axes.mT @ drawn @ axes).diagonal(0, 1, 2).std(0)
    doubt = (2 * errors).clamp_min(1e-6 if objective.rounding < 1e-6 else 1e-4)
    known = curvatures > doubt
    root = scales[:, None] * axes * curvatures.rsqrt().where(known, 0)
    moves = peak.gradients.nan_to_num().where(free, 0) @ root
    shortfall = float(moves.mean(0).square().sum() / 2)
    tolerance = 0.1 + 0.02 * len(labels) if objective.noise else 1e-4 + 10 * objective.rounding
    saddle = bool((curvatures < -2 * doubt - 0.01).any())
    converged = (
        peak.settled and shortfall < tolerance and not (saddle or around.improved or broken.any())
    )

    def along(directions: Tensor) -> Tensor:
        return (axes[:, directions].norm(dim=1) > _INVOLVED) & free

    flat |= along(~known)
    narrow = _NARROW_IN_NOISE if objective.noise else _NARROW
    ridge = along(known & ((curvatures < narrow) | _bent(objective, peak.point, root))) & ~flat
    advice = "Use interval(name, method='profile')."
    faults = [
        (edge, f"The maximum is on a boundary of {{}}, where no standard error holds. {advice}"),
        (broken & ~edge, "The model fails right beside the estimate of {}. Give it a constraint."),
        (flat, "The likelihood is flat, or has a flat ridge, in {}: the data do not determine "
         "each alone, so the standard errors are NaN. Freeze one, or use a profile."),
        (ridge, f"The likelihood has a ridge in {{}}, or is far from quadratic there, so "
         f"standard errors may mislead. {advice}"),
    ]  # fmt: skip
    warnings = [words.format(named(labels, which)) for which, words in faults if which.any()]
    if not converged:
        warnings.append("fit has not converged. Call it again to go on, or try more starts.")
    wobble = torch.atleast_2d((moves @ root.mT).mT.cov())
    return Verdict(converged, root @ root.mT, wobble, ~free | flat, warnings)


def _matters(objective: Objective, point: Tensor, asked: Tensor) -> Tensor:
    """Return which of the ``asked`` coordinates change the likelihood when brought back to ±1."""
    found = torch.zeros_like(asked)
    if asked.any():
        moves = torch.stack([(end - point).diag()[asked] for end in (-1, 1, 30)])
        changes = objective(point + moves) - objective(point)
        found[asked] = (changes.abs() > objective.slack + 1e-4).any(0)
    return found


def _bent(objective: Objective, point: Tensor, root: Tensor) -> Tensor:
    """Return the axes on which two standard errors cost far more or less than two nats."""
    sides = objective(point + 2 * torch.stack([root.mT, -root.mT]))
    drops = objective.averaged(point, 4) - sides.mean(0)
    return root.any(0) & ((drops < 0.7 - objective.slack) | (drops > 6 + objective.slack))


def disagreement(
    objective: Objective, ends: Tensor, point: Tensor, verdict: Verdict, labels: list[str]
) -> list[str]:
    """Return a warning if any of the starts' ``ends (S, k)`` is far from the best ``point``."""
    errors = verdict.covariance.diagonal().sqrt()
    far = ((ends - point).abs() > (3 if objective.noise else 0.5) * errors) & ~verdict.unknown
    behind = objective.averaged(point, 4) - objective.averaged(ends, 4)
    apart = far.any(1) | (behind > 1 + objective.slack + len(labels) * bool(objective.noise))
    if not apart.any():
        return []
    which = far.any(0) if far.any() else verdict.unknown | ~verdict.unknown.any()
    return [
        f"The starts disagree about {named(labels, which)}: {int(apart.sum())} ended "
        f"elsewhere, up to {float(behind.max().abs()):.3g} lower. There may be several maxima."
    ]
