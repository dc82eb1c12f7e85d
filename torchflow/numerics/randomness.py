"""Every random number that the library draws."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributions import Gamma

from .collectives import current
from .internals import SEES_OPERATIONS, DispatchMode, argument_names
from .tensors import has_values

_BLOCK = 2**22  # normal numbers that a GPU draws at a time


def rank_generator(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator whose stream depends on ``seed`` and on this process's rank."""
    rank = dist.get_rank() if _distributed() else 0
    mixed = np.random.SeedSequence([seed, rank]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(mixed))


def _distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def fork_generator(device: torch.device) -> torch.Generator:
    """Return a generator for this rank, seeded from torch's global stream."""
    return rank_generator(int(torch.randint(2**62, (), device="cpu")), device)


def padded(size: int) -> int:
    """Round up to the blocks in which torch draws, so that one long draw equals many short ones."""
    return -(-size // 16) * 16


def private_generator(like: Tensor, seed: int = 0) -> torch.Generator | None:
    """Return a generator for draws that are no part of a result, and must not disturb any."""
    return torch.Generator(like.device).manual_seed(seed) if has_values(like) else None


def _counting_generators(device: torch.device) -> Sequence[torch.Generator]:
    """Return torch's own generators for a kind of GPU. Such a one is a seed and an offset."""
    return getattr(vars(torch).get(device.type), "default_generators", ())


def _fill_from_blocks(draws: Tensor, generator: torch.Generator) -> None:
    """Fill a vector with normal numbers that do not depend on how they are split into calls.

    Those of torch on a GPU do. So the seed defines an endless row of blocks, each with a generator
    of its own, and the offset says how far along that row the draws have come.
    """
    first, own = generator.get_offset(), torch.Generator(draws.device)
    generator.set_offset(stop := first + len(draws))
    for start in range(first - first % _BLOCK, stop, _BLOCK):
        seeds = np.random.SeedSequence(generator.initial_seed(), spawn_key=[start // _BLOCK])
        own.manual_seed(int(seeds.generate_state(1, np.uint64)[0]))
        part = draws[max(start - first, 0) : start + _BLOCK - first]
        block = (part if len(part) == _BLOCK else draws.new_empty(_BLOCK)).normal_(generator=own)
        if block is not part:
            part.copy_(block[max(first - start, 0) :][: len(part)])


class _Redirected(DispatchMode):
    """Gives a generator to every operation that draws."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in op.tags:
            return op(*args, **kwargs)
        names = argument_names(op)
        if "generator" in names:
            return op(*args[: names.index("generator")], **kwargs | {"generator": self.generator})
        return op.overloadpacket(*args, **kwargs, generator=self.generator)


@contextmanager
def _reseeded(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's own streams from a generator for a while, where operations cannot be seen."""
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        torch.manual_seed(
            int(torch.randint(2**62, (), generator=generator, device=generator.device))
        )
        yield


@dataclass(frozen=True)
class Random:
    """A source of draws of one dtype on one device."""

    dtype: torch.dtype
    device: torch.device
    generator: torch.Generator | None

    @classmethod
    def like(cls, tensor: Tensor, generator: torch.Generator | None) -> "Random":
        """Draw in the dtype and on the device of ``tensor``; ranks never share a default stream."""
        device = tensor.device
        if generator is None:
            generator = fork_generator(device) if _distributed() else None
        elif device.type not in (generator.device.type, "meta"):
            raise ValueError(
                f"generator is on {generator.device}, but the model is on {device}. "
                f"Pass torch.Generator({device.type!r})."
            )
        return cls(tensor.dtype, device, generator)

    @classmethod
    def private(cls, tensor: Tensor, seed: int = 0) -> "Random":
        """Draw like ``tensor``, for what is no part of a result and must not disturb any."""
        return cls(tensor.dtype, tensor.device, private_generator(tensor, seed))

    @property
    def source(self) -> torch.Generator:
        """The generator that is drawn from: the caller's, or else torch's own for the device."""
        if self.generator is None and (own := _counting_generators(self.device)):
            return own[self.device.index]
        return self.generator or torch.default_generator

    @property
    def in_parts(self) -> bool:
        """Whether it may be asked for some rows' draws at a time, and not only for all rows'."""
        return True

    def starting_at(self, state: Tensor) -> "Random":
        """Return a source that repeats what was drawn after ``source.get_state()`` gave this."""
        return replace(self, generator=torch.Generator(self.device).set_state(state))

    @contextmanager
    def rewound_on_error(self) -> Iterator[None]:
        """If an error is raised, undo what has been drawn meanwhile."""
        before = self.source.get_state()
        try:
            yield
        except Exception:
            self.source.set_state(before)
            raise

    def in_torch(self) -> AbstractContextManager[Any]:
        """Return a context in which ``torch.distributions`` draws from this generator."""
        if self.generator is None:
            return nullcontext()
        return (_Redirected if SEES_OPERATIONS else _reseeded)(self.generator)

    def normal(self, *shape: int, per_sequence: bool = False) -> Tensor:
        """Return standard normal draws. They are led by ``(B, N)``, or B if ``per_sequence``."""
        if current.recorder:
            return current.recorder.normal(shape, not per_sequence).to(self.dtype)
        size = math.prod(shape)
        draws = self.ahead(padded(size))
        return (draws if len(draws) == size else draws[:size]).view(shape).to(self.dtype)

    def ahead(self, *shape: int) -> Tensor:
        """Return what the next calls of ``normal`` would draw, end to end, each ``padded``.

        Draws are made in float32, which is four times as fast.
        """
        options: Any = {"dtype": torch.float32, "device": self.device}
        if _counting_generators(self.device) and has_values(draws := torch.empty(shape, **options)):
            self.fill(draws)
            return draws
        return torch.randn(shape, generator=self.generator, **options)

    def fill(self, noise: Tensor) -> None:
        """Draw into a contiguous float32 tensor what ``ahead`` would return."""
        if _counting_generators(self.device):
            _fill_from_blocks(noise.view(-1), self.source)
        else:
            noise.normal_(generator=self.generator)

    def uniform(self, *shape: int, per_sequence: bool = False) -> Tensor:
        """Uniform draws on [0, 1), made of normal ones so that all can be drawn ``ahead``."""
        a, b = self.normal(*shape, 2, per_sequence=per_sequence).unbind(-1)
        return (1 - ((a * a + b * b) * -0.5).exp()).clamp_max(1 - torch.finfo(self.dtype).eps)

    def gamma(self, concentration: Tensor) -> Tensor:
        """Return Gamma draws with these concentrations and a rate of 1."""
        rate = torch.ones_like(concentration)
        with self.in_torch():
            return Gamma(concentration.contiguous(), rate, validate_args=False).rsample()

    def categorical(self, logits: Tensor) -> Tensor:
        """Draw an index along the last axis, with probability ``softmax(logits)``."""
        uniform = self.uniform(*logits.shape).clamp_min(torch.finfo(self.dtype).tiny)
        return (logits - (-uniform.log()).log()).argmax(-1)


@dataclass(frozen=True)
class Shared(Random):
    """Gives two alternatives the same normal draws, where each sequence takes one or the other.

    The first gets the ``base``'s draws, which are kept. The second, by ``again``, reuses them.
    """

    base: Random
    kept: list[tuple[bool, Tensor]] = field(default_factory=list)
    reusing: bool = False
    in_parts = property(lambda self: self.base.in_parts)

    def again(self) -> "Shared":
        """Return the source for the second alternative."""
        return replace(self, reusing=True)

    def normal(self, *shape: int, per_sequence: bool = False) -> Tensor:
        for k, (each, draws) in enumerate(self.kept if self.reusing else ()):
            if (each, draws.numel()) == (per_sequence, math.prod(shape)):
                return self.kept.pop(k)[1].view(shape)
        draws = self.base.normal(*shape, per_sequence=per_sequence)
        self.kept.extend([] if self.reusing else [(per_sequence, draws)])
        return draws
