"""Install and run each peer in an environment of its own, since their requirements conflict."""

import json
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import Tensor

Run = Callable[[int, int], tuple[Tensor, float]]  # particles, data set -> answer, seconds

ROOT = Path(__file__).resolve().parents[2]
REQUIREMENTS = {
    "smcx": ["smcx==2.1.0"],
    "dynamax": ["dynamax==1.0.3"],
    "particles": ["particles==0.4"],
    "pydpf": ["pydpf==1.2.3", "-c", str(ROOT / "constraints.txt")],
    "torch_kf": ["torch-kf", "numpy", "-c", str(ROOT / "constraints.txt")],
    "pypomp": ["pypomp==1.2.0"],
    "stonesoup": ["stonesoup==1.9.1"],
    "vqf": ["vqf==2.1.2"],
}


def command(name: str, out: Path, python: str) -> list[str]:
    """Return the command that runs a peer's script from ``ROOT``, installing it if need be."""
    home = out.resolve() / "peers" / name
    interpreter, ready = str(home / "bin" / "python"), home / "ready"
    if not ready.exists():
        print(f"Installing {name} in {home}", flush=True)
        subprocess.run([python, "-m", "venv", "--clear", str(home)], check=True)
        if subprocess.run(
            [interpreter, "-m", "pip", "install", "-q", *REQUIREMENTS[name]]
        ).returncode:
            raise SystemExit(f"Could not install {name}. pydpf needs Python 3.12: pass --python.")
        ready.touch()
    return [interpreter, "-m", f"experiments.peers.run_{name}"]


def start(stack: ExitStack, arguments: list[str]) -> Run:
    """Start a peer's script, and return the way to ask it for a run."""
    pipe = subprocess.PIPE
    process = stack.enter_context(
        subprocess.Popen(arguments, stdin=pipe, stdout=pipe, text=True, cwd=ROOT)
    )

    def run(count: int, index: int) -> tuple[Tensor, float]:
        assert process.stdin and process.stdout
        print(count, index, file=process.stdin, flush=True)
        reply = json.loads(process.stdout.readline())
        return torch.tensor(reply["mean"], dtype=torch.float64), reply["seconds"]

    return run
