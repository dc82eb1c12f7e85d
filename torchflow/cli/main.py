"""The command line: parse its arguments, and print each warning or error as one line."""

import argparse
import codecs
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
from tqdm import tqdm

from ..kernels.backends import NAMES
from ..numerics.errors import first_line
from ..proposals import PROPOSALS
from .check import check
from .compare import compare
from .demo import demo
from .export import export
from .filtering import FILTERS
from .fit import constraint, fit
from .run import run


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^63 - 1")
    return int(text)


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty column name")
    return names


def _components(text: str) -> tuple[int, ...] | str:
    try:
        return text if text == "auto" else tuple(int(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, or numbers such as 3,4") from None


def _device(text: str) -> torch.device:
    try:
        torch.ones(1, device=text).item()
    except Exception as error:
        raise argparse.ArgumentTypeError(f"cannot use {text!r}: {first_line(error)}") from error
    return torch.device(text)


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a known encoding") from error


def _data_options(add: Any, required: bool) -> None:
    """Add the arguments that name a model, a data file and its columns."""
    add(
        "model", metavar="FILE.py:NAME", help="a model or a function that makes one; or MODULE:NAME"
    )
    add("data", type=Path, metavar="DATA.csv", nargs=None if required else "?")
    add("--observations", type=_names, required=required, metavar="a,b", help="columns of y")
    add("--inputs", type=_names, default=[], metavar="c,d", help="columns of u")
    add("--time", metavar="t", help="append the interval since the previous row to the inputs")
    add("--truth", type=_names, default=[], metavar="x,y", help="the leading state components")
    add("--estimates", type=Path, metavar="FILE", help="parameters from torchflow fit")
    add("--encoding", type=_encoding, help="of the data, if it is guessed wrongly")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="'.' or ',', if the data leaves it open",
    )
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="if the data leaves it open")


def _filter_options(add: Any) -> None:
    """Add the arguments that choose a filter."""
    add("--filter", choices=FILTERS, default="particle", help="default: particle")
    add("--components", type=_count, metavar="N", help="of a Gaussian filter; default: 1")
    add("--members", type=_count, metavar="N", help="of an ensemble; default: 40")
    add(
        "--marginalise",
        type=_components,
        nargs="?",
        const="auto",
        default=(),
        metavar="i,j",
        help="states to carry as Gaussians; without a list, all that can be",
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchflow", description="A particle filter for precise sensors.")
    commands = parser.add_subparsers(required=True, metavar="{demo,run,fit,compare,export,check}")

    def command(action: Any, summary: str, **defaults: Any) -> Any:
        sub = commands.add_parser(
            action.__name__, help=summary, description=summary, allow_abbrev=False
        )
        sub.set_defaults(action=action, no_compile=False, **defaults)
        add = sub.add_argument
        add("--device", type=_device, default="cpu", metavar="D", help="such as cuda; default: cpu")
        if action not in (compare, export):
            add("--backend", choices=NAMES, help="default: native on a CPU, and cuda on a GPU")
        return add

    def particle_options(add: Any, usual: int | str) -> None:
        add("--particles", type=_count, metavar="N", help=f"default: {usual}")
        add("--proposal", choices=PROPOSALS, help="default: flow, if it suits")

    def filtering(action: Any, summary: str, particles: int, logdir: Path | None) -> Any:
        add = command(action, summary, usual_particles=particles)
        add(
            "--logdir", type=Path, default=logdir, metavar="DIR", help="write TensorBoard logs here"
        )
        add("--seed", type=_seed, default=0, metavar="S", help="default: 0")
        usual = particles if action is demo else f"the filter's choice; {particles} without a flow"
        particle_options(add, usual)
        if action is not fit:
            add("--no-compile", action="store_true", help="run eagerly")
        return add

    add = filtering(demo, "Track an aircraft over a real elevation map.", 500, Path("runs"))
    add("--steps", type=_count, default=60, metavar="T", help="default: 60")
    add = filtering(run, "Filter a CSV file with your model.", 200, None)
    _data_options(add, required=True)
    _filter_options(add)
    add("--out", type=Path, required=True, metavar="OUT.csv")
    add("--forecast", type=_count, default=0, metavar="K", help="append this many steps ahead")
    add("--plot", type=Path, metavar="FILE", help="draw the states and the ESS")
    add = filtering(fit, "Estimate your model's parameters from a CSV file.", 100, None)
    _data_options(add, required=True)
    _filter_options(add)
    add(
        "--fit",
        type=constraint,
        action="append",
        default=[],
        metavar="NAME[=positive|real|LOW..HIGH]",
        help="a buffer to fit beside the parameters, or a parameter's constraint; may be repeated",
    )
    add("--starts", type=_count, default=1, metavar="N", help="default: 1")
    add("--profile", action="store_true", help="also print profile intervals")
    add("--out", type=Path, metavar="OUT.json", help="save the estimates, for --estimates")
    add("--plot", type=Path, metavar="FILE", help="draw the traces, and any profiles")
    add = command(compare, "Race the filters that suit your model, on a file or a simulation.")
    _data_options(add, required=False)
    add("--steps", type=_count, default=100, metavar="T", help="to simulate; default: 100")
    add("--seconds", type=float, default=60.0, metavar="S", help="default: 60")
    add("--seed", type=_seed, default=0, metavar="S", help="default: 0")
    add = command(
        export, "Write a filter as C, or as a torch program.", usual_particles=200, backend=None
    )
    _data_options(add, required=True)
    _filter_options(add)
    particle_options(add, "the filter's choice; 200 without a flow")
    add("--out", type=Path, required=True, metavar="FOLDER|FILE.pt2")
    command(check, "Compare compiled code with eager torch and a Kalman filter.")
    return parser


def _say(kind: str, message: object) -> None:
    tqdm.write(f"torchflow: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    in_charge = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            arguments.action(arguments)
    except KeyboardInterrupt:
        _say("error", "interrupted; no output was written")
        return 130
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except Exception as error:  # the user's model can raise anything
        plain = isinstance(error, ValueError | MemoryError) and str(error)
        _say("error", plain or f"{type(error).__name__}: {first_line(error)}")
        return 1
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
    return 0
