"""The route on which a linear Gaussian model is its matrices, and BLAS takes the steps."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Key
from ..kernels.stage import NO_SECOND
from ..numerics.errors import first_line, pass_on_memory_error
from ..numerics.linalg import cholesky, log_diagonal, root_with_gradient, solve_columns
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, as_list, choose, finite, identity
from ..observers.alarms import DISTANCE
from ..observers.base import Observer
from ..statespace.episodes import held
from ..statespace.inputs import Inputs, during
from ..statespace.matrices import Linear, Matrices
from ..statespace.observations import Frames
from ..update.kalman import Filtered, Fresh, System, filtered
from ..update.transitions import Dense, Sparse
from .compiled_route import Route
from .step import FilterStep, Outcome, joined

# The factor by which a variance may exceed what cancellation leaves of it.
_MOST_CANCELLED = {torch.float32: 1e3, torch.float64: 1e7}
_MOST_STEPS = 1024


class MatrixRoute(Route):
    """Runs the Kalman filter on covariances, wherever that keeps enough digits.

    Where float32 would not, it works in float64. Where that would not, it leaves the steps to the
    square-root form.
    """

    name, whole = "Kalman filter in matrix products", True

    def __init__(
        self, step: FilterStep, observers: list[Observer], like: Tensor, batch: int
    ) -> None:
        self.step, self.batch, self.model = step, batch, step.bound.submodels[0]
        self.compiled = [observer for observer in observers if not observer.needs_clouds]
        self.waiting = [observer for observer in observers if observer.needs_clouds]
        self.laws = Matrices(self.model.gaussian_dynamics), Matrices(self.model.observation)

    def __call__(
        self,
        before: Columns | None,
        frames: Frames,
        start: int,
        stop: int,
        random: Random,
        history: bool,
    ) -> Outcome | None:
        stop = min(stop, start + _MOST_STEPS)
        (y, inputs), gaps = frames.between(start, stop), any(frames.gaps[start:stop])
        try:
            dynamics, sensor = (law(inputs) for law in self.laws)
            pattern = self._pattern(dynamics.slope, inputs)
        except (RuntimeError, ValueError) as error:
            pass_on_memory_error(error)
            self.obstacle = f"its matrices cannot be read: {first_line(error)}"
            return None
        if (slack := self.model.variance_slack) is not None:
            dynamics = dynamics._replace(noise=dynamics.covariance + slack)
        seen = ~y.isnan() if gaps else None
        system, fresh = self._system(before, y, inputs, dynamics, _masked(sensor, seen), seen)
        if found := _safely(system, fresh, pattern, dynamics.least, sensor.least):
            made = self._made(before, *found, y, inputs, seen, history or bool(self.waiting))
            return self._observed(before, made, y, inputs, frames.first_step + start)
        return None

    def _pattern(self, slope: Tensor, inputs: Inputs) -> Tensor | None:
        """Return which entries of the dynamics' matrices count, if they are few."""
        size = slope.shape[2]
        if not (Sparse.may_pay(size, 1) and Sparse.may_pay(size, int(slope[0, 0].count_nonzero()))):
            return None
        pattern = self.laws[0].filled(slope, inputs)
        return pattern if Sparse.may_pay(size, int(pattern.sum())) else None

    def _system(
        self,
        before: Columns | None,
        y: Tensor,
        inputs: Inputs,
        dynamics: Linear,
        sensor: Linear,
        seen: Tensor | None,
    ) -> tuple[System, Fresh]:
        """Lay the model out, with one covariance for all sequences if they have the same."""
        fresh: list[Any] = [False] * len(y)
        if Key.RESET in inputs:
            reset = inputs[Key.RESET][..., None]
            fresh = [
                row if some else False
                for row, some in zip(reset, as_list(reset.flatten(1).any(1)), strict=True)
            ]
        fresh[0] = fresh[0] if before else True
        ends = [] if before is None else [(before["particles"], before["roots"])]
        ends += (
            [self.model.start.as_gaussian(self.batch)]
            if before is None or Key.RESET in inputs
            else []
        )
        means, roots = [end[0][:, 0] for end in ends], [end[1][:, 0] for end in ends]
        roots = [root if root.stride(0) else root[:1] for root in roots]
        own = [x.shape[1] for x in (dynamics.slope, dynamics.noise, sensor.slope, sensor.noise)]
        groups = max(*own, *map(len, roots), self.batch * any(map(torch.is_tensor, fresh)))

        def columns(vectors: Tensor) -> Tensor:
            vectors = vectors.expand(*vectors.shape[:-2], self.batch, -1)
            return vectors[..., None] if groups > 1 else vectors.mT.unsqueeze(-3)

        y = y - sensor.offset
        y = columns(y if seen is None else torch.where(seen, y, 0)).contiguous()
        moments = [
            (columns(m), (r @ r.mT).expand(groups, -1, -1))
            for m, r in zip(means, roots, strict=True)
        ]
        parts = dynamics.slope, columns(dynamics.offset), dynamics.noise, sensor.slope
        return System(*parts, sensor.covariance, y, *moments[0], *moments[-1]), fresh

    def _made(
        self,
        before: Columns | None,
        found: Filtered,
        scores: Tensor,
        y: Tensor,
        inputs: Inputs,
        seen: Tensor | None,
        history: bool,
    ) -> Outcome:
        """Return what the step itself would carry and report."""
        steps, batch, width = y.shape
        distances, volumes = scores.to(y).flatten(2)
        entries = width if seen is None else seen.sum(2).to(y)
        gains = -volumes - (distances + entries * math.log(math.tau)) / 2
        means = found.means.mT.flatten(1, 2).to(y, copy=True, memory_format=torch.contiguous_format)
        covariances = found.covariances.to(y)
        report: Columns = {"mean": means, "covariance": covariances.expand(-1, batch, -1, -1)}
        report |= {"log_likelihoods": gains, DISTANCE: distances.detach()}
        report |= self.step.kalman_report(torch.zeros_like(gains))
        first = 0 if history else steps - 1
        rows, ended = torch.arange(steps, device=y.device)[:, None], inputs.get(Key.ENDED)
        if ended is None:
            particles, spreads = means[first:], covariances if self.waiting else found.last.to(y)
        else:
            rows, everyone = (
                held(rows.expand(-1, batch), ended),
                torch.arange(batch, device=y.device),
            )
            particles = means[rows[first:], everyone]
            spreads = report["covariance"][rows[0 if self.waiting else -1 :], everyone]
        roots = root_with_gradient(spreads).expand(-1, batch, -1, -1)
        carried: Columns = {"particles": particles[:, :, None], "roots": roots[:, :, None]}
        if before and ended is not None:
            carried = {k: choose(ended[:1, :, 0], before[k][None], v) for k, v in carried.items()}
        carried["log_weights"] = torch.zeros_like(particles[..., :1])
        added = (gains.cumsum(0) if history else gains.sum(0, keepdim=True)) - (
            before["compensation"] if before else 0
        )
        so_far = before["log_likelihood"] if before else 0
        carried["log_likelihood"] = total = so_far + added
        return Outcome(carried | {"compensation": (total - so_far - added).detach()}, report)

    def _observed(
        self, before: Columns | None, made: Outcome, y: Tensor, inputs: Inputs, step: int
    ) -> Outcome:
        """Add what the observers that need no clouds make. They see a first step alone."""
        (carried, report), steps = made, len(y)
        columns = report | {"log_weights": torch.zeros_like(y[..., :1])}
        del columns["covariance"]
        for observer in self.compiled:
            parts, last = list[Columns](), before
            for start, stop in [(0, steps)] if before or steps == 1 else [(0, 1), (1, steps)]:
                own = {name: column[start:stop] for name, column in columns.items()}
                parts.append(
                    observer(last, own, y[start:stop], during(inputs, start, stop), step + start)
                )
                last = {name: column[-1] for name, column in (own | parts[-1]).items()}
            found = joined(parts)
            columns |= found
            carried |= {name: found.pop(name) for name in observer.carries}
            report |= found
        return made


def _masked(sensor: Linear, seen: Tensor | None) -> Linear:
    """Return a sensor whose missing entries are standard normal, whatever the state."""
    if seen is None:
        return sensor
    seen = seen[:, :1] if bool((seen == seen[:, :1]).all()) else seen
    both, unit = seen[..., None] & seen[..., None, :], identity(seen.shape[2], sensor.noise)
    noise = torch.where(both, sensor.covariance, unit)
    return sensor._replace(slope=torch.where(seen[..., None], sensor.slope, 0), noise=noise)


def _through(matrix: Tensor, variances: Tensor) -> Tensor:
    """Return the variances ``(T, G, m)`` that a matrix would make if nothing cancelled."""
    return torch.einsum("tgij,tgj->tgi", matrix.square(), variances)


def _safely(
    system: System, fresh: Fresh, pattern: Tensor | None, dynamics: Tensor, sensor: Tensor
) -> tuple[Filtered, Tensor] | None:
    """Filter in the first dtype that keeps enough digits, given the noises' ``least`` variances.

    Return the result, and each row's squared distance over its log volume, ``(2, T, G, K)``.
    """
    A, H = system.A.detach(), system.H.detach()
    first = system.covariance.detach().diagonal(0, 1, 2)[None]
    form = Dense() if pattern is None else Sparse(pattern, system.y.shape[1])
    system = system if pattern is None else system._replace(A=system.A[:, :, pattern])
    needed = torch.maximum(_through(H[:1], first), _through(H[:1], dynamics[:1])) / sensor[:1]
    for dtype, most in _MOST_CANCELLED.items():
        if dtype.itemsize < A.itemsize or not bool((needed <= most).all()):
            continue
        found = filtered(System(*[x.to(dtype) for x in system]), fresh, form, NO_SECOND)
        root = cholesky(found.spreads)
        distances = solve_columns(root, found.misses).square().sum(2)
        scores = torch.stack([distances, log_diagonal(root)[..., None].expand_as(distances)])
        after, variances = found.covariances.detach().diagonal(0, 2, 3).to(A), found.variances.to(A)
        moved = _through(A, torch.cat([first, after[:-1]])) <= most * variances
        for t in (t for t, new in enumerate(fresh) if new is not False):
            moved[t] |= fresh[t] if fresh[t] is True else fresh[t][:, 0]  # type: ignore[index]
        conditions = (
            _through(H, variances) <= most * sensor,
            moved,
            finite(scores),
            finite(dynamics),
        )
        if bool(torch.stack([each.all() for each in conditions]).all()):
            return found, scores
    return None
