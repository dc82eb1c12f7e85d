"""How a state is observed, as a function and a reading that an update can work with."""

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.guards import warn_if_coarse
from ..numerics.randomness import Random
from ..numerics.tensors import is_at_hand
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..update.whitened import Reading, Update, read
from .conversion import refuse_entries
from .covariances import as_matrix
from .function_cache import FunctionCache, finite_entries
from .noise import Noise, draw_noise
from .observations import Frame, Series


class ObservationModel:
    """How a state is observed, in the form that an update needs.

    Attributes:
        function: Of the state and what ``read`` gives; ``kind`` says what its value means.
        shape: That of one observation.
        given: An example of what ``read`` gives, beside the inputs.
        additive: The ``AdditiveObservation`` that it is made from, if it rewrites one.
        space: The space that the function's values are in.
        data_space: The space that observations are in.
        dof: Degrees of freedom that the update must draw a scale for.
        straight: Whether the noise is added to a linear function.
        exact: Whether some entry has no noise at all.
        can_draw: Whether it is more than a score, and so knows the shape of an observation.
        has_parameters: Whether it gives a law's parameters or a residual, and not a bare score.
        joint: How many entries in a row have one density, and so are missing only together.
        support: Words for where observations may lie.
    """

    function: UserFunction
    shape: tuple[int, ...] = (0,)
    kind: type[Update] = Update
    given: Given = {}
    tensors: list[Tensor] = []
    additive: "AdditiveObservation | None" = None
    space: Space = EUCLIDEAN
    data_space: Space = EUCLIDEAN
    dof: Tensor | None = None
    straight = can_draw = exact = False
    has_parameters = True
    joint, support = 1, "its density's support"

    def read(self, frame: Frame) -> tuple[Reading, Given]:
        """Return a step's reading, and what the function is to be given."""
        raise NotImplementedError

    def target(self, frame: Frame) -> tuple[Tensor, Given]:
        """Return what the mean of added noise is compared with, and what that mean is given."""
        return frame.y, frame.inputs

    def draw(self, x: Tensor, inputs: Given, step: int, random: Random) -> Tensor:
        """Return an observation ``(B, N, m)`` of each of the states ``(B, N, d)``."""
        return x[..., :0]

    def moments(self, x: Tensor, inputs: Given, step: int) -> tuple[Tensor, ...] | None:
        """Return each observation's mean, a root of its covariance, and whether there is one.

        The root is standard deviations or a factor, and of the scale matrix for Student-t noise.
        """
        return None

    def inspect(self, series: Series, first: Frame) -> None:
        """Look for faults in a run's first series that would otherwise pass silently."""

    def admit(self, series: Series) -> None:
        """Refuse a joint density's entries if only some are missing."""
        if self.joint > 1:
            missing = series.y.isnan().unflatten(2, (-1, self.joint))
            partly = (missing & ~missing.all(3, keepdim=True)).flatten(2)
            advice = (
                "Its density is a joint one, so mark the whole row as NaN, or write the density "
                "entry by entry."
            )
            refuse_entries("observations", series.y, partly, series.first_step, advice)


class AdditiveObservation(ObservationModel):
    """Observations with added noise that does not depend on the state: y = h(x) + noise."""

    can_draw = True

    def __init__(self, cache: FunctionCache, h: UserFunction, noise: Noise, space: Space) -> None:
        self.cache, self.h, self.function, self.noise, self.space = cache, h, h, noise, space
        self.shape, self.dof, self.complete = h.shape or (1,), noise.dof, None
        self.data_space, self.exact = space, noise.exact
        self.straight = h.linear and not space.curved
        if noise.fixed is not None:
            self.complete = read(noise.fixed.new_zeros(1, 1, noise.size), noise.fixed)
        self.tensors = [*noise.tensors, *(self.complete or ())]

    def read(self, frame: Frame) -> tuple[Reading, Given]:
        y, given = self.target(frame)
        if self.complete and not frame.gaps:
            return self.complete._replace(y=y[:, None]), given
        return read(y[:, None], self.noise.root(None, frame.inputs, frame.step)), given

    def offset(self, x: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Return the noise that ``Key.Y`` has at one state, and which of its entries are seen."""
        offset = self.space.difference(given[Key.Y].flatten(), self.h(x, given).flatten())
        return offset, given[Key.SEEN].flatten()

    def draw(self, x: Tensor, inputs: Given, step: int, random: Random) -> Tensor:
        y, root, alive = self.moments(x, inputs, step)
        self.cache.checks.require(alive.all((1, 2)), step, "the model returned NaN or infinity.")
        return self.data_space.retract(y, draw_noise(root, self.dof, x.shape[:2], random))

    def moments(self, x: Tensor, inputs: Given, step: int) -> tuple[Tensor, ...]:
        y, alive = self.cache.apply(self.h, finite_entries, x, inputs)
        return y, self.noise.root(x, inputs, step), alive

    def inspect(self, series: Series, first: Frame) -> None:
        spread = as_matrix(self.noise.root(None, first.inputs, 0), 2).square().sum(-1).sqrt()
        self.cache.checks.pending.clear()  # the step itself will check R, under its own number
        steps = torch.finfo(spread.dtype).eps * series.y.abs()  # a quick test, to spare the sorting
        if not self.exact and not (is_at_hand(steps) and not (steps > spread[:, 0] / 2).any()):
            warn_if_coarse("the observations", _typical(series.y), spread[:, 0])


def _typical(y: Tensor) -> Tensor:
    """Return the median over time, without NaN. ``nanmedian`` is not deterministic on CUDA."""
    middle = ((~y.isnan()).sum(0, keepdim=True) - 1).clamp_min(0) // 2
    return y.sort(0).values.gather(0, middle)[0]
