"""An observation's law and its value, as the function and the reading that an update works with."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.guards import warn_if_coarse
from ..numerics.tensors import is_all_finite, is_at_hand
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import is_outside, known_axes, whole_points
from ..update.whitened import Reading, Update
from .conversion import refuse_entries
from .inputs import example_of
from .laws.base import Law
from .observations import Frame, Series


class Sensor:
    """The likelihood of an observation, in the form that an update needs.

    Attributes:
        function: Of the state and what ``read`` gives; ``kind`` says what its value means.
        shape: That of one observation.
        given: An example of what ``read`` gives, beside the inputs.
        space: The space that the function's values are in.
        straight: Whether the noise is added to a linear function.
        scores: Whether the function is itself given the observation, and scores it.
        has_parameters: Whether it gives a law's parameters or a residual, and not a bare score.
        joint: How many entries in a row have one density, and so are missing only together.
        support: Words for where observations may lie.
        tensors: What a step reads, apart from the law's.
    """

    function: UserFunction
    shape: tuple[int, ...] = (0,)
    kind: type[Update] = Update
    given: Given = {}
    tensors: list[Tensor] = []
    space: Space = EUCLIDEAN
    straight = scores = False
    has_parameters = True
    joint, support = 1, "its density's support"

    def __init__(self, law: Law) -> None:
        self.law, self.shape = law, law.shape

    @property
    def dof(self) -> Tensor | None:
        """Degrees of freedom that the update must draw a scale for."""
        return None if self.scores else self.law.dof

    @property
    def exact(self) -> bool:
        """Whether some entry has no noise at all."""
        return bool(self.law.noise and self.law.noise.exact)

    @property
    def additive(self) -> "Sensor":
        """The sensor whose function is the mean that noise is added to, if there is such a one."""
        return self

    def as_density(self) -> "Sensor":
        """Return the sensor, with a log density for its function if it ``scores``."""
        return self

    def read(self, frame: Frame) -> tuple[Reading, Given]:
        """Return a step's reading, and what the function is to be given."""
        raise NotImplementedError

    def target(self, frame: Frame) -> tuple[Tensor, Given]:
        """Return what the mean of added noise is compared with, and what that mean is given."""
        return frame.y, frame.inputs

    def inspect(self, series: Series) -> None:
        """Look for faults in a run's first series that would otherwise pass silently."""

    def admit(self, series: Series) -> None:
        """Refuse a joint density's entries if only some are missing."""
        if self.joint > 1 and not is_all_finite(series.y):
            missing = series.y.isnan().unflatten(2, (-1, self.joint))
            partly = (missing & ~missing.all(3, keepdim=True)).flatten(2)
            advice = (
                "Its density is a joint one, so mark the whole row as NaN, or write the density "
                "entry by entry."
            )
            refuse_entries("observations", series.y, partly, series.first_step, advice)


class AdditiveSensor(Sensor):
    """Observations with added noise that does not depend on the state: y = h(x) + noise."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.function, self.space = law.f, law.space
        self.straight = law.f.linear and not law.space.curved

    def read(self, frame: Frame) -> tuple[Reading, Given]:
        y, given = self.target(frame)
        return self.law.noise.reading(y[:, None], frame.inputs, frame.step, frame.gaps), given

    def offset(self, x: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Return the noise that ``Key.Y`` has at one state, and which of its entries are seen."""
        offset = self.space.difference(given[Key.Y].flatten(), self.law.f(x, given).flatten())
        return offset, given[Key.SEEN].flatten()

    def inspect(self, series: Series) -> None:
        with self.law.cache.checks.set_aside():  # the step itself will check R
            root = self.law.noise.root(None, example_of(series.inputs), 0).detach()
        if self.exact or (is_at_hand(root) and _resolves(series.y.detach().numpy(), root.numpy())):
            return
        spread = root if root.ndim == 3 else root.square().sum(-1).sqrt()
        warn_if_coarse("the observations", _typical(series.y), spread[:, 0])


def _resolves(y: np.ndarray, root: np.ndarray) -> bool:
    """Return True if rounding is surely far finer than the noise, which spares the sorting."""
    least = (root if root.ndim == 3 else root.diagonal(0, 2, 3)).min()
    return not np.fmax.reduce(np.abs(y), None) * np.finfo(y.dtype).eps > least / 2


def _typical(y: Tensor) -> Tensor:
    """Return the median over time, without NaN. ``nanmedian`` is not deterministic on CUDA."""
    middle = ((~y.isnan()).sum(0, keepdim=True) - 1).clamp_min(0) // 2
    return y.sort(0).values.gather(0, middle)[0]


class ManifoldSensor(AdditiveSensor):
    """y = retract(h(x), noise). An update sees h(x) in the tangent at y, where y itself is zero."""

    def __init__(self, law: Law, batch: int) -> None:
        super().__init__(law)
        h, space = law.f, law.space
        example = h.example.flatten().expand(batch, 1, -1)
        self.given = {Key.Y: example, Key.SEEN: torch.ones_like(example, dtype=torch.bool)}
        self.function = law.cache.derived(
            h.name, "in the tangent", _tangent_of(h, space), (h, space), h.state, self.given
        )
        self.space, self.straight = EUCLIDEAN, False

    def target(self, frame: Frame) -> tuple[Tensor, Given]:
        y, seen = frame.y, ~frame.y.isnan()
        zeros = y.new_zeros(len(y), self.law.noise.size)
        if frame.gaps:
            y = torch.where(seen, y, 0)
            zeros = torch.where(known_axes(self.law.space, seen), zeros, math.nan)
        return zeros, frame.inputs | {Key.Y: y[:, None], Key.SEEN: seen[:, None]}

    def offset(self, x: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        offset = -_tangent_of(self.law.f, self.law.space)(x, given)
        return offset, known_axes(self.law.space, given[Key.SEEN].flatten())

    def inspect(self, series: Series) -> None:
        """Do nothing: a tangent has no size against which rounding could be judged."""

    def admit(self, series: Series) -> None:
        y, space, seen = series.y, self.law.space, ~series.y.isnan()
        if not is_all_finite(y):
            advice = f"It is part of a point of {space}, so mark the rest of that as NaN too."
            partly = ~seen & ~whole_points(space, ~seen)
            refuse_entries("observations", y, partly, series.first_step, advice)
        outside = is_outside(space, torch.where(seen, y, self.law.f.example.flatten())) & seen
        advice = (
            f"That is not on the manifold {space}. Scale a direction or quaternion to length 1."
        )
        refuse_entries("observations", y, outside, series.first_step, advice)


def _tangent_of(h: UserFunction, space: Space) -> Callable[[Tensor, Given], Tensor]:
    """Return the function that gives the step from the observation to h(x); 0 if it is missing."""

    def call(x: Tensor, given: Given) -> Tensor:
        value = h(x, given).flatten()
        y = torch.where(given[Key.SEEN].flatten(), given[Key.Y].flatten(), value)
        return space.difference(value, y)

    return call
