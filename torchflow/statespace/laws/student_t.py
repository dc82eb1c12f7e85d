"""Student-t noise as a Gaussian whose precision is scaled by a Gamma(ν/2, ν/2) draw."""

import math

import torch
from torch import Tensor

from ...numerics.collectives import in_python
from ...numerics.eigen import eigh
from ...numerics.gradients import gradient_only
from ...numerics.internals import transformed
from ...numerics.linalg import times
from ...numerics.randomness import Random
from ...update.batch import UpdateBatch
from ...update.whitened import Update

_DRAWS_PER_GUESS = 4
_UNINFORMED_SHARE = 0.1  # of choices ignore the linearised evidence, in case it misleads


def student_of_gaussian(square: Tensor, peak: Tensor, observed: Tensor, dof: Tensor) -> Tensor:
    """Return a Student-t log density, given the ``peak`` of the Gaussian one of the same scale."""
    count = observed.sum(-1, dtype=square.dtype)
    return peak + count * math.log(math.tau) / 2 + log_student(square, count, dof)


def student_scale(dof: Tensor, count: int, random: Random) -> Tensor:
    """Return factors that turn Gaussian draws into Student-t draws."""
    return (dof / 2 / random.gamma((dof / 2).expand(count))).sqrt()


def log_student(square: Tensor, count: Tensor, dof: Tensor) -> Tensor:
    """Return the standard Student-t log density of ``count`` entries, of length² ``square``."""
    constant = ((dof + count) / 2).lgamma() - (dof / 2).lgamma() - count / 2 * (math.pi * dof).log()
    return constant - (dof + count) / 2 * (square / dof).log1p()


def _log_gamma_density(value: Tensor, shape: Tensor, rate: Tensor) -> Tensor:
    return shape * rate.log() - shape.lgamma() + (shape - 1) * value.log() - rate * value


def _innovation(update: Update) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues of S at the prior mean, and the squared residual along each."""
    residual, jacobian = update.linearise(update.origin)
    values, basis = eigh(jacobian @ jacobian.mT)
    return values, times(basis.mT, residual).square()


def _candidates(
    dof: Tensor | None, sizes: Tensor, misfits: Tensor, random: Random
) -> tuple[Tensor, Tensor]:
    """Draw precisions ``(B, N, K)`` from guesses of what the noise must explain.

    Returns them, and the log of each guess's density over the prior's, ``(B, N, K, guesses)``.
    """
    if dof is None:
        ones = torch.ones_like(misfits).repeat(1, 1, _DRAWS_PER_GUESS)
        return ones, torch.zeros_like(ones)[..., None]
    shape, rate = (dof.detach() + sizes) / 2, (dof + misfits) / 2
    draws = random.gamma(shape.repeat(1, 1, _DRAWS_PER_GUESS)) / rate.repeat(1, 1, _DRAWS_PER_GUESS)
    draws = draws.clamp_min(1e-30)
    guesses = _log_gamma_density(draws[..., None], shape[:, :, None], rate[:, :, None])
    return draws, guesses - _log_gamma_density(draws, dof / 2, dof / 2)[..., None]


def _chosen(
    problem: UpdateBatch, noise_dof: Tensor | None, prior_dof: Tensor | None, random: Random
) -> list[Tensor]:
    """Return each particle's two precisions, drawn given its residual, and its log weight.

    Candidates come from four guesses: that nothing is unusual, that the sensor explains the whole
    residual, that it explains the surprise, and that the transition does. One candidate is chosen
    by its linearised evidence, and weighted for having been.
    """
    fields = problem.fields
    with torch.no_grad():
        values, squares = (x.unflatten(0, problem.shape) for x in problem.map(_innovation))
        count = fields.observed.sum(-1, dtype=values.dtype).expand(problem.shape)
        whole, surprise, zero = squares.sum(-1), (squares / (1 + values)).sum(-1), 0 * count
        noise, noise_ratios = _candidates(
            noise_dof,
            torch.stack([zero, count, count, zero], -1),
            torch.stack([zero, whole, surprise, zero], -1),
            random,
        )
        prior, prior_ratios = _candidates(
            prior_dof,
            torch.stack([zero, zero, zero, count.clamp_max(problem.dimension)], -1),
            torch.stack([zero, zero, zero, surprise], -1),
            random,
        )
        log_ratio = -(noise_ratios + prior_ratios).exp().mean(-1).log().clamp_max(1e4)
        widths = 1 + (noise / prior)[..., None] * values[:, :, None]
        misfit = widths.log() + noise[..., None] * squares[:, :, None] / widths
        evidence = (count[..., None] * noise.log() - misfit.sum(-1)) / 2
        informed = (log_ratio + evidence).softmax(-1).nan_to_num(1 / noise.shape[-1])
        chances = torch.lerp(informed, log_ratio.softmax(-1), _UNINFORMED_SHARE)
        choice = random.categorical(chances.log())[..., None]
        log_weights = log_ratio - (chances * noise.shape[-1]).log()
        return [x.detach().gather(-1, choice)[..., 0] for x in (noise, prior, log_weights)]


def draw_scales(
    problem: UpdateBatch, noise_dof: Tensor | None, prior_dof: Tensor | None, random: Random
) -> tuple[UpdateBatch, Tensor]:
    """Draw each particle's scales. Return the updates with Gaussian noise, and log weights."""
    in_python("Student-t noise")
    fields = problem.fields
    if problem.kind is Update:
        noise, prior, log_weights = _chosen(problem, noise_dof, prior_dof, random)
    else:  # there is no residual to go by
        assert prior_dof is not None
        noise = prior = (
            student_scale(prior_dof.detach(), problem.count, random).view(problem.shape) ** -2
        )
        log_weights = torch.zeros_like(prior)
    for dof, precision in (noise_dof, noise), (prior_dof, prior):
        if dof is not None and (dof.requires_grad or transformed()):
            log_weights = log_weights + gradient_only(
                _log_gamma_density(precision, dof / 2, dof / 2)
            )
    if noise_dof is not None:
        root = noise.sqrt().view(*problem.shape, *[1] * (fields.whitener.ndim - 2))
        log_constant = fields.log_constant + fields.observed.sum(-1) * noise.log() / 2
        problem = problem.with_fields(whitener=fields.whitener * root, log_constant=log_constant)
    if prior_dof is not None:
        problem = problem.with_fields(factor=fields.factor * prior.rsqrt()[..., None, None])
    return problem, log_weights
