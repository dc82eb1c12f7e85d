"""The gradient of a launch, and the operation of autograd that joins the two."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...numerics.gradients import are_zero, first_order_only
from ...numerics.internals import is_absent
from ..stage import NO_SECOND
from .tables import Memory, Segment, Spot, Table

if TYPE_CHECKING:
    from .launch import Launch


class Backward:
    """A launch's gradient, for seeds of which some are absent.

    The seeds that are present follow the launch's own slots, and then come its own tensors.
    """

    def __init__(
        self, launch: "Launch", tensors: Sequence[Tensor], present: Sequence[bool]
    ) -> None:
        self.launch, segments = launch, [s for s in launch.segments if s.scan.backward]
        first = launch.memory.first + len(launch.memory.likes)
        seeded = [name for name, there in zip(launch.names, present, strict=True) if there]
        self.seeds = {name: first + k for k, name in enumerate(seeded)}
        self.memory = Memory(first + len(seeded), launch.device)
        largest = max(launch.spot(0, name, True).per_step for name in launch.names)
        zeros = Spot(self.memory.add([largest], torch.uint8))
        self.cleared, self.spots, self.sources = [zeros.slot], dict[Any, Spot](), dict[int, Any]()
        for name in launch.stored:
            if name in launch.seeded or any(("before", name) in s.scan.reached for s in segments):
                self._add(("before", name), *launch.kinds[name], 0, launch.steps + 1, launch.batch)
        for key, spot in launch.arguments.items():
            if reaching := [each for each in segments if key in each.scan.reached]:
                self._add_argument(key, tensors[spot.slot], reaching)
        for k, (name, *_) in enumerate(launch.carried):
            self.sources |= {k: ("before", name)} if ("before", name) in self.spots else {}
        self.tables = []
        for each, reads in zip(launch.segments[::-1], launch.reads[::-1], strict=True):
            if (code := each.scan.backward) is None:
                continue
            spots = {("gradient", k): spot.at(each.start) for k, spot in self.spots.items()}
            for name in each.scan.seeded:
                later, own = self.spots.get(("before", name)), self.seeds.get(name)
                column = own is not None and (name in launch.kept or not later)
                seed = launch.spot(own or 0, name, name in launch.kept) if column else zeros
                spots["seed", name] = seed.at(each.start)
                spots["later", name] = later.at(each.start + 1) if later else zeros
            self.tables.append(Table(code, reads | spots, launch.sizes(each)))

    def _add_argument(self, key: Any, tensor: Tensor, reaching: list[Segment]) -> None:
        launch, code = self.launch, reaching[0].scan.backward
        assert code is not None
        if key[0] == "held":
            steps, groups = (reaching[0].start, reaching[-1].stop), code.groups(launch.batch)
            size = tensor.numel()
        else:
            steps, groups = (0, launch.steps), launch.batch
            size = tensor.numel() // launch.leading[key[1]].numel()
        self._add(key, torch.Size((groups, size)), tensor.dtype, *steps, groups)
        self.sources[launch.arguments[key].slot] = key

    def _add(
        self, key: Any, shape: torch.Size, dtype: torch.dtype, start: int, stop: int, groups: int
    ) -> None:
        """Make room for a gradient at each of some steps. Those that no code writes are zeros."""
        slot, size = self.memory.add((stop - start, *shape), dtype), shape.numel() * dtype.itemsize
        self.spots[key] = Spot(slot, -start * size, size, size // groups)
        spanned = [s for s in self.launch.segments if s.start < stop and s.stop > start]
        spanned = [s for s in spanned if s.scan.carried or key[0] != "before"]
        self.cleared += [slot] * any(key not in each.scan.reached for each in spanned)

    def __call__(self, slots: list[Tensor], tensors: Sequence[Tensor], seeds: list[Tensor]) -> Any:
        """Return the gradient of each of the launch's arguments, or None."""
        launch, slots = self.launch, [*slots, *map(Tensor.contiguous, seeds), *self.memory()]
        for slot in self.cleared:
            slots[slot].zero_()
        for name in launch.stored:
            if spot := self.spots.get(("before", name)):
                last = None if name in launch.kept else self.seeds.get(name)
                slots[spot.slot][-1] = 0 if last is None else slots[last]
        addresses = [*map(Tensor.data_ptr, slots)]
        for table in self.tables:
            table(addresses, True)
        found: list[Tensor | None] = [None] * len(tensors)
        for place, (kind, name) in self.sources.items():
            whole = slots[self.spots[kind, name].slot]
            if kind == "before":
                found[place] = whole[0]
            else:
                leading = launch.leading[name] if kind == "given" else (1, 1)
                found[place] = whole.sum_to_size(*leading, whole.shape[2]).view(
                    tensors[place].shape
                )
        return found


class Launched(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, launch: "Launch", noise: Tensor, *tensors: Tensor) -> Any:
        slots = launch.run(tensors, noise)
        results = dict(zip(launch.names, slots[launch.memory.first :], strict=False))
        for name in launch.stored:  # the gradient reads these, whatever the caller does to its own
            whole = results[name]
            results[name] = (
                whole.clone() if name in launch.kept else torch.select_copy(whole, 0, -1)
            )
        for k, name in enumerate(launch.names, launch.memory.first):
            slots[k] = slots[k] if name in launch.stored else noise  # a result would hold itself
        ctx.launch, ctx.slots = launch, slots
        ctx.save_for_backward(*tensors)  # so that a change in place is noticed
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*[v for k, v in results.items() if k not in launch.seeded])
        return tuple(results.values())

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> tuple[Tensor | None, ...]:
        if are_zero(seeds):
            return (None,) * len(ctx.needs_input_grad)
        launch, tensors = ctx.launch, ctx.saved_tensors
        present = tuple([seed is not None and not is_absent(seed) for seed in seeds])
        if present not in launch.backwards:
            launch.backwards[present] = Backward(launch, tensors, present)
        with torch.no_grad():
            given = [seed for seed, there in zip(seeds, present, strict=True) if there]
            found = launch.backwards[present](ctx.slots, tensors, given)
        return None, None, *first_order_only(found, [*tensors, *seeds], NO_SECOND)
