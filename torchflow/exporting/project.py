"""The files of a filter's project in C, and the layout of its structures."""

import math
import re
from collections.abc import Hashable
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import torch

from ..core.driver import Run
from ..inspection.packing import Key
from ..kernels.c99.passes import literal
from ..kernels.c99.source import Source, dtype_of
from ..kernels.cuda.passes import TYPES
from ..kernels.scanning.scan import Scan
from ..numerics.tensors import as_list
from ..observers.alarms import DISTANCE
from .recording import REPORTED, Steps

FORMAT = 1
FILES = "filter.h", "filter.c", "example.c", "Makefile"

_AGAIN = """
  if (!fault) return 0;
  fault = 0; /* The update may have found the wrong peak. Take it again, from many places. */
  """
_PUBLIC = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int32: "int32_t",
    torch.int64: "int64_t",
    torch.bool: "bool",
}
_NAMES: dict[Any, str] = {DISTANCE: "distance", "log_likelihoods": "step_log_likelihood"}
_MEANINGS = {
    "mean": "of the state",
    "covariance": "row after row; on a manifold, of the tangent",
    "mode_probabilities": "one for each mode",
    "step_log_likelihood": "of this reading, given those before it",
    "distance": "squared, of the reading from its prediction, in deviations; NaN if unknown",
    "ess": "the effective number of particles",
    "lost": "1 while readings stay far outside their prediction",
    "collapsed": "1 if a state without noise has collapsed onto few values",
    "unreliable": "1 if the covariance and the log-likelihood may be wrong",
}


class Field(NamedTuple):
    """A member of a structure. Its name is ours, and never a user's."""

    name: str
    dtype: torch.dtype
    shape: tuple[int, ...]

    def declared(self, meaning: str = "") -> str:
        """Return its line in the structure."""
        size = f"[{max(1, math.prod(self.shape))}]" * bool(self.shape)
        return f"  {_PUBLIC[self.dtype]} {self.name}{size};" + f" /* {meaning} */" * bool(meaning)

    def within(self, owner: str) -> str:
        """Return a pointer to it."""
        return f"{owner}{self.name}" if self.shape else f"(&{owner}{self.name})"


class Project:
    """A bound filter as C.

    Attributes:
        files: The text of each, by name.
        carried: The members of the state, by what the step calls them; ``reported`` likewise.
        spare: The members of the workspace after its next state. The first holds the noise.
        draws: For the first step and for later ones, how many normal numbers each draw has.
    """

    def __init__(self, run: Run) -> None:
        steps, self.series, self.bound = Steps(run), run.series, run.step.bound
        scans, self.tables, self.dtype = steps.recorded(), steps.tables, run.series.y.dtype
        self.count = run.step.count if scans[1].varying else 1
        self.carried = {k: self._field(scans[1], k, n) for n, k in enumerate(scans[1].carried)}
        self.reported = {k: self._field(scans[1], k, 0) for k in REPORTED if k in scans[1].kinds}
        self.draws = [[size * (self.count if each else 1) for size, each in s.draws] for s in scans]
        self.source, self.constants = Source(self.count), dict[int, str]()
        bodies = [self._body(scan, draws) for scan, draws in zip(scans, self.draws, strict=True)]
        self.spare = [Field("noise", torch.float32, (max(map(sum, self.draws)),))]
        self.spare += [
            Field(f"of{k}", dtype_of(k), (n,)) for k, n in sorted(self.source.pools.items())
        ]
        values = self._values(run.step.count) | {
            "first": bodies[0],
            "later": _AGAIN.join(bodies[1:]),
        }
        folder = Path(__file__).with_name("template")
        self.files = {
            name: Template((folder / name).read_text()).safe_substitute(values) for name in FILES
        }

    def _field(self, scan: Scan, key: Any, number: int) -> Field:
        shape, dtype = scan.kinds[key]
        name = _NAMES.get(key) or (key if isinstance(key, str) else f"carried_{number}")
        return Field(name, dtype, (*[self.count] * (key in scan.varying), *shape))

    def _body(self, scan: Scan, draws: list[int]) -> str:
        def pointer(name: Any) -> str:
            kind, number = name if isinstance(name, tuple) and len(name) == 2 else (None, None)
            if name in self.carried or name in self.reported:
                return (
                    self.carried[name].within("work->next.")
                    if name in self.carried
                    else self.reported[name].within("out->")
                )
            if kind == "before":
                return self.carried[number].within("state->")
            if kind == "noise":
                return f"(work->noise + {sum(draws[:number])})"
            return self._table(number) if kind == "held" else f"given->of{number}"

        lines = [f"draw(&work->next.random, work->noise, {sum(draws)});"] * bool(draws)
        lines += (
            [f"out->{self.reported[DISTANCE].name} = NAN;"]
            if DISTANCE in self.reported.keys() - scan.kinds.keys()
            else []
        )
        return "\n  ".join(lines + self.source.statements(scan.schedules[0], pointer))

    def _table(self, number: Any) -> str:
        tensor = self.tables[number].detach()
        numbers = [
            literal(x, tensor.dtype).strip("()") if math.isfinite(x) else literal(x, tensor.dtype)
            for x in as_list(tensor.flatten())
        ]
        rows = ",\n  ".join(", ".join(numbers[k : k + 8]) for k in range(0, len(numbers), 8))
        self.constants[number] = (
            f"static const {TYPES[tensor.dtype]} table{number}[] = {{\n  {rows}\n}};\n"
        )
        return f"table{number}"

    def _inputs(self) -> tuple[list[str], list[str], list[str], int]:
        """Return the members that hold the inputs, the lines that fill them, and words for them."""
        members, lines, words, start = [], [], [], 0
        for k, (key, value) in enumerate(self.series.inputs.items(), 1):
            size, kind = value[0, 0].numel(), TYPES[value.dtype]
            members.append(f"  {kind} of{k}[{max(size, 1)}];")
            lines.append(f"EACH(k, {size}) {{")
            lines.append(f"  filter_real value = inputs[{start} + k];")
            if key in self.series.blanks:  # as in Python, where nothing uses it
                blank = self.series.blanks[key].flatten(0, 1).any(0).flatten()
                stand_ins = torch.where(
                    blank, value.detach().flatten(0, 2).amax(0).flatten(), math.nan
                )
                spare = ", ".join(literal(x, self.dtype) for x in as_list(stand_ins))
                lines.append(f"  static const filter_real spare[] = {{{spare}}};")
                lines.append("  if (isnan(value) && (missing || !state->steps)) value = spare[k];")
            whole = (
                ""
                if value.is_floating_point()
                else " || !(value > -2e9f && value < 2e9f) || value != (I32)value"
            )
            lines += [
                f"  if (!isfinite(value){whole}) return FILTER_BAD_INPUT;",
                f"  given.of{k}[k] = ({kind})value;",
                "}",
            ]
            words.append(
                f" *   {start} to {start + size - 1}: {_harmless(key)}, "
                f"of shape {tuple(value.shape[3:])}"
            )
            start += size
        return members, lines, words, start

    def _values(self, count: int) -> dict[str, Any]:
        members, lines, words, inputs = self._inputs()
        random = Path(__file__).with_name("template").joinpath("random.c").read_text()
        return {
            "format": FORMAT,
            "real": _PUBLIC[self.dtype],
            "size": self.bound.size,
            "dimension": self.bound.dimension,
            "width": self.series.y.shape[2],
            "inputs": inputs,
            "count": count,
            "input_places": "\n".join(words or [" *   (this filter has none, so pass NULL)"]),
            "carried": "\n".join(field.declared() for field in self.carried.values()),
            "reported": "\n".join(f.declared(_MEANINGS[f.name]) for f in self.reported.values()),
            "spare": "\n".join(field.declared() for field in self.spare),
            "support": "\n".join(
                [self.source.text(), *self.constants.values(), random * any(self.draws)]
            ),
            "given": "\n".join(members),
            "reading": "\n  ".join(lines),
        }


def _harmless(key: Hashable) -> str:
    """Return an input's name as it may stand in a comment."""
    return "the inputs" if key is Key.PLAIN else repr(re.sub(r"[^A-Za-z0-9_ ]", "_", str(key))[:60])
