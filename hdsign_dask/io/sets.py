"""Read feature sets from a file, whose format and columns are told from its name and first rows."""

import itertools
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.labels import warn_of_dates
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.io.text import set_formats as formats
from hdsign_dask.io.text.delimited import Delimited, Row
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.io.text.set_formats import Regions
from hdsign_dask.io.text.set_table import Columns, from_table, has_header, unclear_header


def read_sets(
    path: Location,
    *,
    encoding: str | None = None,
    set_column: str | None = None,
    member_column: str | None = None,
) -> dict[str, list[str]]:
    """Read named sets of features.

    Parameters
    ----------
    path : path
        GMT, GMX, GRP, GAF, MSigDB's JSON, Reactome's table, a table with a column for each set, or
        one with a row for each set and member. It may be packed, or be an xlsx workbook.
    encoding : str
        Needed only for a legacy code page that is not recognised.
    set_column, member_column : str
        In a table, by name or by number from 1, where the header does not tell.

    Returns
    -------
    dict
        Each set's distinct members, in the order of the file. All are text.

    Examples
    --------
    >>> import tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sets.gmt")
    ...     _ = path.write_text("interferon\\tna\\tIFIT1\\tMX1\\tMX1\\n")
    ...     read_sets(path)
    {'interferon': ['IFIT1', 'MX1']}
    """
    found = read_compact_sets(path, encoding, (set_column, member_column))
    found = found.resolved() if isinstance(found, EitherWay) else found
    if isinstance(found, Regions):
        raise InputError(f"{path} holds regions, not members. Give it to screen as the sets.")
    return {
        name: list(map(sys.intern, members.unique().to_pylist())) for name, members in found.items()
    }


def read_compact_sets(
    path: Location, encoding: str | None = None, columns: Columns = (None, None)
) -> Any:
    """Return the sets with their members as Arrow arrays, which are far smaller than lists."""
    sets = parse_text(path, partial(_parse, columns), encoding=encoding, whole=True)
    is_ready = isinstance(sets, EitherWay) or (isinstance(sets, Regions) and sets)
    return sets if is_ready else _checked(sets, path)


def _checked(given: Any, path: object) -> dict[str, Any]:
    sets: dict[str, Any] = dict(given)
    check_spellings(str(path), sets)
    members = pa.chunked_array(list(sets.values()), pa.string())
    if len(members) == 0:
        raise InputError(f"{path} holds no set with members.")
    # A look at their bytes clears most sets more cheaply than the pattern does.
    texts = ((one, one.buffers()[2].to_pybytes()) for one in sets.values() if len(one))
    doubtful = pa.chunked_array(
        [one for one, raw in texts if b"-" in raw or b" " in raw], pa.string()
    )
    suspects = doubtful.filter(pc.match_substring_regex(doubtful, r"^(\d+|[A-Z][a-z]+)[-. ]"))
    warn_of_dates([*suspects.unique().to_pylist(), members[0].as_py(), members[-1].as_py()], path)
    return sets


def _parse(given: Columns, lines: Lines) -> Any:
    endings = {suffix.lower() for suffix in Path(lines.name).suffixes}
    if ".bed" in endings and not any(given):
        return formats.from_bed(lines)
    first = next(lines, None)
    lines.put_back([] if first is None else [first])
    if ".json" in endings or re.match(r'\W?\s*\{\s*("|$)', first or ""):
        return formats.from_json(lines)
    table = Delimited.find(lines, "\t" if endings & {".grp", ".gaf"} else None, titles=False)
    if ".gmt" in endings and table.delimiter not in "\t;,":
        raise lines.error(
            "no tabs. A GMT line is a name, a description and members, with tabs between.",
            table.head[0].number,
        )
    rows = (row for row in table.rows() if not table.is_comment(row, len(row.cells)))
    head = [row for row in table.head if row.filled > 1]
    if any(given):
        return from_table(rows, head, given, lines)
    if ".grp" in endings:
        name = Path(lines.name).name.partition(".")[0]
        return formats.from_pairs((name, row.cells[0]) for row in rows)
    for ending, read in _BY_ENDING.items():
        if ending in endings:
            return read(rows, lines)
    if table.head[0].cells[0].startswith("!gaf-version"):
        return formats.from_gaf(rows, lines)
    if head and all(
        len(row.cells) == 6 and re.match(r"R-[A-Z]{3}-\d", row.cells[1]) for row in head
    ):
        return formats.from_reactome(rows, lines)
    if has_header(head):
        return from_table(rows, head, given, lines)
    plain = [row for row in table.head if not table.is_comment(row, len(row.cells))]
    if _may_be_columns(plain) and not {cell.lower() for cell in plain[1].cells} <= {"na", ""}:
        return EitherWay(list(rows), table)
    return _by_rows(rows, table)


def _by_rows(rows: Iterator[Row], table: Delimited) -> Any:
    """Return the sets of a file without a known header: a row for each member, or for each set."""
    head, lines = [row for row in table.head if row.filled > 1], table.lines
    if sum(row.filled > 2 for row in table.head) <= len(table.head) / 2:
        return from_table(rows, head, (None, None), lines)
    if len(head) > 2 and {cell.lower() for cell in head[1].cells} <= {"na", ""}:
        return formats.from_gmx(rows, lines)
    if 2 * len({row.cells[0] for row in head}) <= len(head) + 1 > 3:
        raise unclear_header(lines, head[0])
    return formats.from_gmt(rows, lines)


def _may_be_columns(rows: list[Row]) -> bool:
    """Return whether each column could be a set: it has a name, and its members rarely repeat."""
    if len(rows) < 3 or rows[0].filled < max(row.filled for row in rows):
        return False
    columns = itertools.zip_longest(*(row.cells for row in rows), fillvalue="")
    filled = ([cell for cell in column if cell] for column in columns)
    return all(len(set(cells)) >= 0.9 * len(cells) for cells in filled)


class EitherWay(NamedTuple):
    """A table that may have its sets in columns. The features tell, since names are no members."""

    rows: list[Row]
    table: Delimited

    @property
    def cells(self) -> list[str]:
        """Some cells that are members under any reading."""
        return [cell for row in self.rows[1:200] for cell in row.cells[1:200] if cell]

    def resolved(self, are_members: Callable[[list[str]], float] | None = None) -> dict[str, Any]:
        """Return the sets, given the share of some cells that are features.

        Without that, the look of the cells must tell, and a warning says so.
        """
        looks = set(map(_look, self.cells))
        share = are_members or (
            lambda cells: sum(_look(one) in looks for one in cells) / len(cells)
        )
        top, lines = [cell for cell in self.rows[0].cells if cell], self.table.lines
        side = [row.cells[0] for row in self.rows[1:] if row.cells[0]]
        usual = share(self.cells) if self.cells else 1.0
        side_has_members = bool(side) and share(side) > usual / 2
        if not side_has_members or share(top) >= usual / 2:
            sets = _checked(_by_rows(iter(self.rows), self.table), lines.name)
            if side_has_members:
                warn(
                    f"{lines.name} could have its sets in rows or in columns. It was read by rows, "
                    f"with the names {listing(sets)}. If they are in columns, write a table with a "
                    "row for each set and member, under the header 'set,member'."
                )
            return sets
        if are_members is None:
            warn(f"{lines.name}: read each column as a set, with the names {listing(top)}.")
        return _checked(formats.from_columns(self.rows[0], self.rows[1:], lines), lines.name)


def _look(cell: str) -> str:
    """Return the kinds of character in a cell, so that TP53 and MX1 look alike, and Cycle not."""
    return "".join(mark for mark in ("[a-z]", "[A-Z]", "[ _]") if re.search(mark, cell))


_BY_ENDING = {
    ".gmt": formats.from_gmt,
    ".gmx": formats.from_gmx,
    ".gaf": formats.from_gaf,
}
