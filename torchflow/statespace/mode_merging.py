"""One batch of updates from those of several modes, in which each particle has its own mode's."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inspection.packing import Given, Key
from ..numerics.tensors import pick
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..update.batch import Pushforward, UpdateBatch
from ..update.density import DensityUpdate
from ..update.whitened import Fields, Reading, Update, unit_reading
from .bound_model import PreparedUpdate
from .covariances import as_matrix
from .function_cache import FunctionCache


def _own(given: Given, mode: int) -> Given:
    """Return what one mode is given: the inputs, and what is marked with its number."""
    marked = {k[1]: v for k, v in given.items() if isinstance(k, tuple) and k[0] == mode}
    return given | marked


def _log_likelihood(value: Tensor, given: Given, mode: int, space: Space) -> Tensor:
    """Return what ``Update`` makes of a function's value, for one particle."""
    y, observed, whitener, constant = (
        given["reading", mode, k] for k in range(len(Reading._fields))
    )
    offset = torch.where(observed, space.difference(y, value), 0)
    residual = whitener * offset if whitener.ndim == 1 else whitener @ offset
    return (constant - residual.square().sum() / 2)[None]


def _padded(fields: Fields, size: int, matrices: bool) -> Fields:
    """Return the fields with noise that does nothing, up to ``size``, and whiteners alike."""
    if extra := size - fields.mean.shape[2]:
        mean, refuge = (pad(x, (0, extra)) for x in (fields.mean, fields.refuge))
        fields = fields._replace(
            mean=mean, refuge=refuge, factor=pad(fields.factor, (0, extra) * 2)
        )
    return fields._replace(whitener=as_matrix(fields.whitener, 2)) if matrices else fields


def merged(
    options: Sequence[PreparedUpdate], modes: Tensor, cache: FunctionCache, first: bool
) -> tuple[UpdateBatch, Given]:
    """Return the updates, and what their function is given. Unlike sensors become log densities."""
    problems, like = [option.problem for option in options], cache.like
    alike = len({(problem.kind, problem.observation.width) for problem in problems}) == 1
    given: Given = {Key.MODE: modes.to(like.dtype)}
    for mode, option in enumerate(options):
        for key, value in option.given.items():
            given[key if key in cache.inputs else (mode, key)] = value
        if not alike and option.problem.kind is Update:
            given |= {("reading", mode, k): v for k, v in enumerate(option.problem.fields[2:6])}
    sensors = [problem.observation.original for problem in problems]
    pushes = [problem.push and problem.push.function.original for problem in problems]
    sizes, kinds = [p.dimension for p in problems], [(p.kind, p.space) for p in problems]
    dimension = next((push.width for push in pushes if push), sizes[0])

    def in_force(z: Tensor, given: Given, mode: int) -> Tensor:
        """A mode that is not in force must not leak NaN into derivatives."""
        return torch.where(given[Key.MODE] == mode, z, z.detach())[: sizes[mode]]

    def observe(z: Tensor, given: Given) -> Tensor:
        outputs = []
        for mode, (h, (kind, space)) in enumerate(zip(sensors, kinds, strict=True)):
            value = h(in_force(z, given, mode), _own(given, mode)).reshape(-1)
            plain = alike or kind is not Update
            outputs.append(value if plain else _log_likelihood(value, given, mode, space))
        return pick(outputs, given[Key.MODE])

    def state(z: Tensor, given: Given) -> Tensor:
        outputs = [
            push(in_force(z, given, mode), _own(given, mode)) if push else z[:dimension]
            for mode, push in enumerate(pushes)
        ]
        return pick(outputs, given[Key.MODE])

    matrices = len({problem.fields.whitener.ndim for problem in problems}) > 1
    columns = [_padded(problem.fields, max(sizes), matrices) for problem in problems]
    if not alike:
        columns = [c._replace(**unit_reading(1, like)._asdict()) for c in columns]
    columns = [column._replace(inputs=like.new_zeros(1, 1, 0)) for column in columns]
    fields = Fields(*(pick(column, modes) for column in zip(*columns, strict=True)))
    kind, space = kinds[0] if alike else (DensityUpdate, EUCLIDEAN)
    example = like.new_zeros(max(sizes)) if any(pushes) else sensors[0].state
    own = {key: value for key, value in given.items() if key not in cache.inputs}
    common = (*sensors, *pushes, *kinds), example, own
    function = cache.derived("observation", first, observe, *common, density=kind is not Update)
    (function, inputs), push = function.taking(given, like), None
    if any(pushes):
        pushing = cache.derived("transition", first, state, *common).taking(given, like)[0]
        push = Pushforward(pushing, next(p.push.refuge for p in problems if p.push))
    fields, drawn = fields._replace(inputs=inputs), all(problem.drawn for problem in problems)
    runner, shape, frame = problems[0].runner, problems[0].shape, problems[0].frame
    return UpdateBatch(fields, shape, function, space, runner, kind, push, drawn, frame), given
