"""``torchflow fit``: estimate a model's parameters from a table."""

import sys
from argparse import ArgumentTypeError, Namespace
from contextlib import ExitStack
from typing import Any

import torch

from ..fitting import search
from .estimates import as_json
from .filtering import chosen_filter, log_writer
from .loading import load_model
from .output import atomic
from .recording import Recording
from .run import in_file_terms, numbers_in, refuse_overwriting


def constraint(text: str) -> tuple[str, Any]:
    """Read the value of ``--fit``: a name, with any constraint after an equals sign."""
    name, _, words = text.partition("=")
    if words in ("", "positive", "real"):
        return name, words or None
    try:
        low, high = (float(end) if end else None for end in words.split(".."))
    except ValueError:
        raise ArgumentTypeError(
            f"{words!r} is not positive, real, or a range such as -1..1"
        ) from None
    return name, (low, high)


def fit(arguments: Namespace) -> None:
    """Print the table of estimates, and write any files."""
    a = arguments
    refuse_overwriting(a)
    if a.truth:
        raise ValueError("--truth plays no part in the likelihood. Leave it out.")
    recording = Recording(
        a.data, a.observations, a.inputs, [], a.time, a.encoding, a.decimal, a.date_order
    )
    rows, chosen = list(recording), chosen_filter(load_model(a.model, a.estimates), a)
    y, inputs = (
        numbers_in(rows, "observations"),
        numbers_in(rows, "inputs") if rows[0].inputs else None,
    )
    with ExitStack() as stack:  # a file that cannot be written is found out before the search
        picture = a.plot and stack.enter_context(atomic(a.plot))
        saving = stack.enter_context(ExitStack())
        out = a.out and saving.enter_context(atomic(a.out))
        if a.plot and (kind := a.plot.suffix[1:].lower()) not in ("png", "svg", "pdf"):
            raise ValueError(f"--plot must end in .png, .svg or .pdf, and is {a.plot}.")
        options = {"constraints": dict(a.fit), "starts": a.starts, "progress": sys.stderr.isatty()}
        generator, writer = torch.Generator(a.device).manual_seed(a.seed), log_writer(a.logdir)
        try:
            fitted = search.fit(
                chosen,
                y,
                inputs,
                generator=generator,
                writer=stack.enter_context(writer),
                **options,
            )
        except ValueError as error:
            words = str(error).replace("constraints", "--fit")
            raise ValueError(in_file_terms(words, recording, rows, 0)) from error
        if out:
            out.write_text(as_json(fitted), encoding="utf-8")
        saving.close()  # before anything else can fail
        if line := recording.table.units_line:
            print(f"Skipped line {line}, as a row of units")
        if a.time:
            print(f"Time: {recording.timeline.describe()}")
        print(fitted)
        for name in fitted.estimates if a.profile else ():
            try:
                low, high = (
                    end.flatten().tolist() for end in fitted.interval(name, method="profile")
                )
            except ValueError as error:
                print(error)
                continue
            ends = "; ".join(
                f"{one:.6g} to {other:.6g}" for one, other in zip(low, high, strict=True)
            )
            print(f"95% profile interval of {name}: {ends}")
        if picture:
            fitted.plot().savefig(picture, format=kind)
