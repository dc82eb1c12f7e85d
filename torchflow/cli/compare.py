"""``torchflow compare``: race the filters that suit a model, on a table or on simulated data."""

from argparse import Namespace

import torch

from ..choosing import race
from .loading import load_model
from .recording import Recording
from .run import in_file_terms, numbers_in


def compare(arguments: Namespace) -> None:
    """Print the table of the race."""
    a, rows, recording = arguments, [], None
    if bool(a.data) != bool(a.observations) or (not a.data and (a.inputs or a.time or a.truth)):
        raise ValueError("A data file needs --observations, and the names of columns need a file.")
    if a.data:
        columns = a.observations, a.inputs, a.truth, a.time
        rows = list(recording := Recording(a.data, *columns, a.encoding, a.decimal, a.date_order))
    y, inputs, truth = (
        numbers_in(rows, part) if rows and getattr(rows[0], part) else None
        for part in ("observations", "inputs", "truth")
    )
    model, generator = (
        load_model(a.model, a.estimates).to(a.device),
        torch.Generator(a.device).manual_seed(a.seed),
    )
    try:
        table = race.compare(
            model, y, inputs, truth=truth, steps=a.steps, seconds=a.seconds, generator=generator
        )
    except ValueError as error:
        if recording is None:
            raise ValueError(
                str(error).replace("inputs=.", "a file, with --inputs or --time.")
            ) from error
        raise ValueError(in_file_terms(str(error), recording, rows, 0)) from error
    print(table)
    table.best()  # an error if none has a result
