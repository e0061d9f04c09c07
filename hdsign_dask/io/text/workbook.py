"""A sheet of an xlsx workbook as tab-separated lines, so that it is read like any other table."""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from hdsign_dask.errors import InputError, listing, need_extra, unknown, warn

MAX_UNPACKED = 2_000_000_000
"""The most bytes of XML in a workbook, since its table of texts is read whole."""


_MERGE = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col)( [^>]*\bhidden="(?:1|true)"[^>]*)>')


def workbook_lines(path: Path, sheet: str | None, most: int = 0) -> Generator[str, None, None]:
    """Yield the sheet's rows as tab-separated lines, of at most ``most`` characters unless
    it is 0.
    """
    with ExitStack() as stack, _reading(path):
        written = _open(path, stack, computed=False)
        name, computed, size = _choose(written, sheet, path), None, 0
        merges, running = _scanned(written[name], path), dict[int, tuple[int, str]]()
        for number, row in enumerate(_rows(written[name]), start=1):
            if any(cell.data_type == "f" for cell in row):
                computed = computed or enumerate(_rows(_open(path, stack, True)[name]), start=1)
                results = next(cells for at, cells in computed if at == number)
                # A formula that was never calculated stays text, and so cannot pass for missing.
                row = tuple(
                    cell if result.value is None and result.data_type == "n" else result
                    for cell, result in zip(row, results, strict=True)
                )
            texts = list(map(_text, row))
            running = {at: merge for at, merge in running.items() if merge[0] >= number}
            running |= {
                at: (last, "".join(texts[at : at + 1])) for at, last in merges.get(number, ())
            }
            for at, (_, text) in running.items() if any(texts) else ():
                texts += [""] * (at + 1 - len(texts))
                texts[at] = text
            size += len(line := "\t".join(texts))
            if 0 < most < size:
                raise InputError(
                    f"{path} is read whole, and is over the limit of {most / 10**6:g} MB."
                )
            yield line


def filled_tabs(path: Path) -> list[str]:
    """Return the names of the workbook's tabs that are not empty."""
    with ExitStack() as stack, _reading(path):
        return _filled(_open(path, stack, computed=False))


def _filled(book: Any) -> list[str]:
    return [one.title for one in book.worksheets if next(_rows(one), None) is not None]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the many errors that a damaged workbook can raise into ours."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"Cannot read the workbook {path}: {error}") from error


def _scanned(sheet: Any, path: Path) -> dict[int, list[tuple[int, int]]]:
    """Return the column and the last row of each cell that is merged downwards, by its first row.

    It also warns of hidden rows and columns. openpyxl's streaming reader gives neither.
    """
    from openpyxl.utils import range_boundaries

    found, hidden, merges, tail = set(), set[tuple[bytes, bytes]](), defaultdict(list), b""
    with sheet._get_source() as source:
        while block := source.read(1 << 20):
            found.update(_MERGE.findall(tail + block))
            hidden.update(_HIDDEN.findall(tail + block) if b"hidden=" in tail + block else ())
            tail = block[-400:]
    for left, top, _, bottom in (range_boundaries(one.decode()) for one in found):
        merges[top].append((left - 1, bottom))
    if hidden:
        rows = sum(kind == b"row" for kind, _ in hidden)
        what = [f"{rows:,} row(s)"] * bool(rows) + ["some columns"] * (rows < len(hidden))
        warn(
            f"{path}: {' and '.join(what)} of the tab {sheet.title!r} are hidden, as by a filter, "
            "and are used all the same. To leave them out, delete them, or select with --sel."
        )
    return merges


def _open(path: Path, stack: ExitStack, computed: bool) -> Any:
    openpyxl = need_extra("openpyxl", "excel", "Reading xlsx")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise InputError(
                f"{path} unpacks to over the limit of {MAX_UNPACKED // 10**9} GB. Save it as CSV."
            )
    file = stack.enter_context(path.open("rb"))
    with warnings.catch_warnings(action="ignore"):  # Of styles, which do not matter here.
        book = openpyxl.load_workbook(file, read_only=True, data_only=computed)
    return stack.enter_context(closing(book))


def _choose(book: Any, sheet: str | None, path: Path) -> str:
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown("sheet", sheet, book.sheetnames)
    filled = _filled(book)
    if sheet is None and len(filled) > 1:
        warn(
            f"{path} has the sheets {listing(filled)}. Read the first; --var picks another for a "
            "matrix."
        )
    return sheet or str((filled or book.sheetnames)[0])


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    yield from sheet.iter_rows()


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return '"' + text.replace('"', '""') + '"' if "\t" in text or '"' in text else text
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return f"{value:0{len(cell.number_format)}}"  # As it is shown.
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
