"""Read ``mu`` as it is given on the command line or in a pipeline: a number or a file."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.errors import InputError
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.matrices.npy import load_npy
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text.cells import is_missing, is_number
from hdsign_dask.io.text.delimited import Delimited
from hdsign_dask.io.text.lines import Lines, parse_text


def read_mu(given: Any, reading: Reading) -> Any:
    """Return ``mu`` as a number, as a Series if it has labels, or else as an array."""
    try:
        return float(given)
    except (TypeError, ValueError):
        pass
    if not Path(given).expanduser().exists():
        raise InputError(f"mu must be a number or a file, and {str(given)!r} is neither.")
    if detect_format(given) == "npy":
        return np.array(load_npy(given))
    return parse_text(
        given, partial(_parse, reading.decimal), encoding=reading.encoding, whole=True
    )


def _parse(decimal: str | None, lines: Lines) -> Any:
    table = Delimited.find(lines)
    rows = [row for row in table.rows() if not table.is_comment(row, len(row.cells))]
    if not rows:
        raise lines.error("there are only comments, and no values of mu.")
    width = max(max(at for at, cell in enumerate(row.cells) if cell) + 1 for row in rows)
    if width > 2 and len(rows) <= 2:  # One row of values, perhaps below their labels.
        skip = int(len(rows) == 2 and not is_number(rows[1].cells[0]))
        labels = rows[0].cells[skip:width] if len(rows) == 2 else None
        places = [(rows[-1], at) for at in range(skip, width)]
        if labels is not None and len(labels) < len(places):
            raise lines.error(f"{len(places)} values for {len(labels)} label(s).", rows[1].number)
    elif width > 2:
        raise lines.error(
            f"{width} columns, where a file of mu has two: feature and value.", rows[0].number
        )
    else:
        last = rows[0].cells[min(width, len(rows[0].cells)) - 1]
        rows = rows if rows[0].cells[0] and (is_number(last) or is_missing(last)) else rows[1:]
        labels = [row.cells[0] for row in rows] if width == 2 else None
        places = [(row, width - 1) for row in rows]
    cells = [row.cells[at] if at < len(row.cells) else "" for row, at in places]
    numbers = table.numbers(cells, decimal, rows, is_matrix=False)
    values = [numbers.parse(cell) for cell in cells]
    if None in values:
        at = values.index(None)
        raise lines.error(f"{cells[at]!r} is not a number.", places[at][0].number)
    return np.array(values, float) if labels is None else pd.Series(values, labels, float)
