"""A sheet of an xlsx workbook as tab-separated lines, so that it is read like any other table."""

import datetime
import warnings
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from hdsign_dask.errors import InputError, listing, need_extra, unknown, warn

MAX_UNPACKED = 2_000_000_000
"""Bytes of XML in a workbook. Its table of texts is read whole."""


def workbook_lines(path: Path, sheet: str | None) -> Generator[str, None, None]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise InputError(
                f"{path} unpacks to over the limit of {MAX_UNPACKED // 10**9} GB. Save it as CSV."
            )
    with ExitStack() as stack:
        written = _open(path, stack, computed=False)
        name, computed = _choose(written, sheet, path), None
        for number, row in enumerate(_rows(written[name])):
            formulas = [at for at, cell in enumerate(row) if _is_formula(cell)]
            if formulas:
                # A formula that was never calculated stays text, and so cannot pass for missing.
                computed = computed or enumerate(_rows(_open(path, stack, computed=True)[name]))
                results = next(values for at, values in computed if at == number)
                row = tuple(
                    cell if result is None else result
                    for cell, result in zip(row, results, strict=True)
                )
            yield "\t".join(map(_text, row))


def _open(path: Path, stack: ExitStack, computed: bool) -> Any:
    openpyxl = need_extra("openpyxl", "excel", "Reading xlsx")
    file = stack.enter_context(path.open("rb"))
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles, which do not matter here.
            return stack.enter_context(
                closing(openpyxl.load_workbook(file, read_only=True, data_only=computed))
            )
    except Exception as error:
        raise InputError(f"Cannot read the workbook {path}: {error}") from error


def _choose(book: Any, sheet: str | None, path: Path) -> str:
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown("sheet", sheet, book.sheetnames)
    filled = [one.title for one in book.worksheets if next(_rows(one), None) is not None]
    if sheet is None and len(filled) > 1:
        warn(
            f"{path} has the sheets {listing(filled)}. Read the first; --var picks another for a "
            "matrix."
        )
    return sheet or str((filled or book.sheetnames)[0])


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    yield from sheet.iter_rows(values_only=True)


def _is_formula(cell: Any) -> bool:
    return hasattr(cell, "ref") or (isinstance(cell, str) and cell.startswith("="))


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    if isinstance(cell, str):
        text = " ".join(cell.splitlines())
        return '"' + text.replace('"', '""') + '"' if "\t" in text or '"' in text else text
    return "" if cell is None else str(cell)
