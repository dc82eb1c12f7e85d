"""The exact update for a linear observation function, and the evidence of a linearised one."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inspection.user_function import UserFunction
from ..kernels import Runner
from ..numerics.collectives import first
from ..numerics.linalg import Posterior, cholesky, solve, times
from ..numerics.tensors import identity
from .batch import Sample, UpdateBatch
from .marginal import Components, picked
from .mode import find_mode, laplace_evidence
from .root_update import kalman_update
from .whitened import Update

_LARGEST_COMPILED = 150  # entries of the Jacobian; beyond it LAPACK is the faster


def _operators(update: Update) -> tuple[Tensor, ...]:
    """Return the affine maps from prior mean and noise to the posterior draw and its evidence."""
    residual, valid = update.residual(update.origin)
    _, slope = update.linearise(update.origin, whitened=False)
    factor = update.factor.double()  # forming I + S in float32 would lose the prior
    jacobian = slope.double() @ factor
    m, d = jacobian.shape[1:]
    posterior = Posterior(jacobian, identity(m, jacobian)[:, None])
    gain, root = posterior.mean, posterior.spread(identity(d, factor)[:, None])
    if m <= d:  # the other form would leave a sharp sensor's misfit to rounding
        innovation = cholesky(identity(m, jacobian) + jacobian @ jacobian.mT)
        misfit = solve(innovation, posterior.target)
    else:
        misfit = torch.cat([posterior.target - times(jacobian, gain), gain], -1)
    maps = [
        columns.movedim(0, -1) for columns in (times(factor, gain), times(factor, root), misfit)
    ]
    constant = torch.where(valid, update.fields.log_constant + posterior.log_volume(), -torch.inf)
    operators = residual, slope, *maps, constant
    return tuple(operator.to(residual.dtype) for operator in operators)


def exact_update(problem: UpdateBatch, start: Tensor) -> Sample:
    """Draw from the posterior. Particles that differ only in their mean share a factorisation."""
    fields, group = problem.fields, problem
    if all(f.shape[1] == 1 for f in fields[1:-1]):
        group = problem.with_fields(mean=first(fields.mean), refuge=first(fields.refuge))
        group = replace(group, shape=(problem.shape[0], 1))
    if fields.y.shape[-1] * problem.dimension > _LARGEST_COMPILED:
        group = replace(group, runner=Runner())
    residual, slope, gain, root, misfit, constant = (
        operator.unflatten(0, group.shape) for operator in group.map(_operators)
    )
    residual = residual - times(slope, fields.mean - group.fields.mean)
    states = fields.mean + times(gain, residual) + times(root, start.view(*problem.shape, -1))
    log_evidence = constant - times(misfit, residual).square().sum(-1) / 2
    return Sample(states.flatten(0, 1), log_evidence.expand(problem.shape).flatten())


def _take_in(update: Update, entries: Components) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, the factor and the log evidence, less its constant, given linear entries."""
    target, jacobian = (picked(part, entries, 1) for part in update.linearise(update.origin))
    shift, root, log_volume, distance = kalman_update(jacobian, target, exact=False)
    return update.state(shift), update.factor @ root, -log_volume - distance / 2


def after_linear_entries(problem: UpdateBatch, bent: Components, h: UserFunction) -> UpdateBatch:
    """Return the updates that are left, once all but some entries have been taken in exactly.

    Args:
        problem: Updates whose entries have independent Gaussian noise.
        bent: The entries that are left, which are those that are not linear.
        h: The function that gives them alone.
    """
    fields = problem.fields
    linear = tuple(k for k in range(fields.y.shape[-1]) if k not in bent)
    found = problem.map(_take_in, entries=linear)
    mean, factor, evidence = (part.unflatten(0, problem.shape) for part in found)
    reading = {name: picked(getattr(fields, name), bent) for name in ("y", "observed", "whitener")}
    prior = {"mean": mean, "factor": factor, "log_constant": fields.log_constant + evidence}
    return replace(problem.with_fields(**prior, **reading), observation=h)


def _gauss_newton(update: Update, u: Tensor) -> tuple[Tensor, Tensor]:
    target, jacobian = update.linearise(u)
    posterior = Posterior(jacobian, target)
    evidence = update.fields.log_constant + posterior.log_evidence()
    return posterior.mean, torch.where(update.residual(u)[1], evidence, -torch.inf)


def at_prior_mean(update: Update) -> tuple[Tensor]:
    """Return the log-likelihood of each row's prior mean."""
    return (update.log_likelihood(update.origin),)


def is_rough(problem: UpdateBatch) -> bool:
    """Return whether ``approximate_evidence`` can only try the likelihood at one point."""
    return problem.drawn or not (problem.kind is Update or problem.observation.curved)


@torch.no_grad()
def approximate_evidence(problem: UpdateBatch, iterations: int = 3) -> Tensor:
    """Return log p(y), shape ``(B, N)``, for the model linearised near the mode."""
    u = problem.fields.mean.new_zeros(problem.count, problem.dimension)
    if problem.linear:
        evidence = exact_update(problem, u).log_weights
    elif is_rough(problem):
        (evidence,) = problem.map(at_prior_mean, order=0)
    elif problem.kind is not Update:
        (evidence,) = problem.map(laplace_evidence, find_mode(problem, 2 * iterations), order=2)
    else:
        for _ in range(iterations):
            u, evidence = problem.map(_gauss_newton, u)
    lowest = torch.finfo(u.dtype).min / 4
    return evidence.nan_to_num(lowest, lowest, lowest).view(problem.shape)
