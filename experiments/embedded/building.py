"""Build and run an exported project: on this machine, and for a Cortex-M4."""

import subprocess
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

HERE = Path(__file__).parent
CROSS = "arm-none-eabi-gcc"
STRICT = "-std=c99 -Wall -Wextra -pedantic -Werror".split()
_CORTEX = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os -fno-math-errno".split()
_LINKED = "-ffunction-sections -nostartfiles -specs=nano.specs -Wl,--gc-sections,-e,begin".split()


def call(folder: Path, *command: str | Path, given: str = "") -> str:
    """Run a command in a folder, and return what it prints."""
    done = subprocess.run(
        command, cwd=folder, input=given, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr[:2000]}")
    return done.stdout


def as_text(*columns: Tensor) -> str:
    """Return rows of numbers, as an export's example reads them."""
    rows = torch.cat([part.reshape(len(part), -1).double() for part in columns], 1)
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows.tolist())


def means_from(folder: Path, text: str, seed: int = 0) -> Tensor:
    """Return the means that a project's example prints."""
    printed = call(folder, "./example", str(seed), given=text)
    return torch.from_numpy(np.loadtxt(printed.splitlines(), ndmin=2))


def nanoseconds(folder: Path, text: str, source: Path = Path("filter.c")) -> float:
    """Return the least time for a step on some rows, with the Makefile's flags."""
    flags = "-std=c99 -O2 -fno-math-errno -I. -o timing".split()
    call(folder, "cc", *flags, HERE / "timing.c", source, "-lm")
    return float(call(folder, "./timing", given=text))


def on_a_cortex(folder: Path) -> tuple[int, int]:
    """Return the bytes of flash, libm's among them, and of RAM: the structures, and our stack."""
    call(folder, CROSS, *STRICT, *_CORTEX, "-fstack-usage", "-c", "filter.c")
    call(
        folder,
        CROSS,
        *_CORTEX,
        *_LINKED,
        "-I.",
        "-o",
        "firmware",
        HERE / "firmware.c",
        "filter.o",
        "-lm",
    )
    text, data, zeroed = map(int, call(folder, "arm-none-eabi-size", "firmware").split()[6:9])
    frames = [int(line.split()[-2]) for line in (folder / "filter.su").read_text().splitlines()]
    return text + data, data + zeroed + sum(sorted(frames)[-3:])  # calls go three deep at most
