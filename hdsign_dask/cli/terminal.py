"""Tables on standard output; notes and progress on standard error."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len

from hdsign_dask.errors import without_secrets
from hdsign_dask.io.read_options import Progress

_WIDEST_CELL = 60

EFFECTS = (
    "mean_shift",
    "mean_shift_low",
    "mean_shift_high",
    "r_squared",
    "leading_up",
    "leading_down",
    "best_alternative",
)
"""What moved, as the tables of `test` and `screen` show it."""


def note(text: str) -> None:
    print(printable(without_secrets(text), keep="\n"), file=sys.stderr)


def paragraph(text: str) -> str:
    """Return a long note with a hanging indent on a terminal. In a log it stays one line."""
    if not sys.stderr.isatty():
        return text
    width = min(shutil.get_terminal_size().columns, 100)
    return textwrap.fill(
        text, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def printable(text: str, keep: str = "") -> str:
    """Return the text with its control codes escaped, since labels come from users' files."""
    return "".join(c if c.isprintable() or c in keep else repr(c)[1:-1] for c in text)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


def print_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None) -> None:
    """Print aligned plain text that is never wrapped or cut to the terminal, so no
    digit is lost.
    """
    columns = list(columns or rows[0])
    cells = [
        [printable(name) for name in columns],
        *([_cell(row[name]) for name in columns] for row in rows),
    ]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    left = [any(isinstance(row[name], str) for row in rows) for name in columns]
    for line in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        padded = (c + g if flush else g + c for c, g, flush in zip(line, gaps, left, strict=True))
        print("  ".join(padded).rstrip())


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    text = f"{value:.6g}" if isinstance(value, float) else printable(str(value))
    return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield ``report(step, done, total)``, which draws a bar only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _step, _done, _total: None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda step, done, total: bar.update(
            task, description=step, completed=done, total=total
        )
