"""``torchflow export``: write a filter to run without Python, checked on a table."""

from argparse import Namespace

from ..exporting import writing
from .filtering import chosen_filter
from .loading import load_model
from .recording import Recording
from .run import in_file_terms, numbers_in


def export(arguments: Namespace) -> None:
    """Write the project or the program, and say which columns it reads."""
    a = arguments
    if a.truth:
        raise ValueError("--truth plays no part in an export. Leave it out.")
    recording = Recording(
        a.data, a.observations, a.inputs, [], a.time, a.encoding, a.decimal, a.date_order
    )
    rows, chosen = list(recording), chosen_filter(load_model(a.model, a.estimates), a)
    inputs = numbers_in(rows, "inputs") if rows[0].inputs else None
    try:
        writing.export(chosen, a.out, numbers_in(rows, "observations"), inputs)
    except ValueError as error:
        raise ValueError(in_file_terms(str(error), recording, rows, 0)) from error
    columns = [*a.observations, *a.inputs, *["the interval since the row before"] * bool(a.time)]
    print(f"Wrote {a.out}, which agrees with the filter on {a.data}.")
    print(f"A step takes: {', '.join(columns)}")
