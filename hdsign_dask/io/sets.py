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
from hdsign_dask.io.text.cells import is_number
from hdsign_dask.io.text.delimited import Delimited, Row
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.io.text.set_formats import Regions

_ENDING = r"([ _.]?(name|id))?"
SET_HEADERS = (
    re.compile(
        rf"#? ?((gene|feature)?[ _.]?sets?|pathway|term|module|gs|signature){_ENDING}", re.I
    ),
    re.compile(rf"#? ?(group|region|category|source|name){_ENDING}", re.I),
)
"""The patterns of a header for the column of sets, with the plainer names first."""

_MEMBER_HEADERS = (
    re.compile(
        r"#? ?((hgnc|mgi|ncbi|human)[ _.]?)?(members?|genes?|features?|probe|symbol|target|entrez"
        r"|ensembl|cpg)([ _.]?(name|id|symbol|gene))?",
        re.I,
    ),
    re.compile(r"#? ?id", re.I),
)
_WEIGHT_HEADER = re.compile("weights?|mor|sign|direction|mode|effect|coef(ficient)?|loading", re.I)
_Columns = tuple[str | None, str | None]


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
    path: Location, encoding: str | None = None, columns: _Columns = (None, None)
) -> Any:
    """Return the sets with their members as Arrow arrays, which are far smaller than Python
    strings.
    """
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


def _parse(given: _Columns, lines: Lines) -> Any:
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
        return _from_table(rows, head, given, lines)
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
    has_header = any(
        all(_named(row, kind) for kind in (SET_HEADERS, _MEMBER_HEADERS)) for row in head[:3]
    )
    if has_header:
        return _from_table(rows, head, given, lines)
    plain = [row for row in table.head if not table.is_comment(row, len(row.cells))]
    if _may_be_columns(plain) and not {cell.lower() for cell in plain[1].cells} <= {"na", ""}:
        return EitherWay(list(rows), table)
    return _by_rows(rows, table)


def _by_rows(rows: Iterator[Row], table: Delimited) -> Any:
    """Return the sets of a file without a known header: a row for each member, or for each set."""
    head, lines = [row for row in table.head if row.filled > 1], table.lines
    if sum(row.filled > 2 for row in table.head) <= len(table.head) / 2:
        return _from_table(rows, head, (None, None), lines)
    if len(head) > 2 and {cell.lower() for cell in head[1].cells} <= {"na", ""}:
        return formats.from_gmx(rows, lines)
    if 2 * len({row.cells[0] for row in head}) <= len(head) + 1 > 3:
        raise _question(lines, head[0])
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
        in_columns = bool(side) and share(side) > usual / 2 > share(top)
        if not in_columns:
            return _checked(_by_rows(iter(self.rows), self.table), lines.name)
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


def _named(row: Row, patterns: tuple[re.Pattern[str], ...]) -> list[list[int]]:
    """Return the columns that each pattern names, if it names any."""
    found = ([at for at, cell in enumerate(row.cells) if one.fullmatch(cell)] for one in patterns)
    return [columns for columns in found if columns]


def _question(lines: Lines, top: Row) -> InputError:
    return lines.error(
        "this header does not tell the columns of the set and of the member: "
        f"{listing(top.cells)}. Give --set-column and --member-column, by name or number.",
        top.number,
    )


def _from_table(rows: Iterator[Row], head: list[Row], given: _Columns, lines: Lines) -> Any:
    header, columns = _columns(head, given, lines)
    for at, name in enumerate(header.cells if header else ()):
        cells = [row.cells[at] for row in head if at < len(row.cells)]
        is_signed = any(cell.startswith("-") and (cell == "-" or is_number(cell)) for cell in cells)
        if at not in columns and (
            _WEIGHT_HEADER.fullmatch(name) or (is_signed and name.lower() != "strand")
        ):
            warn(
                f"{lines.name}: the members have weights or signs in {name!r}, which are not used. "
                "Where they move in opposite ways, make a set of each sign."
            )
    first = header.number + 1 if header else head[0].number if head else 0

    def pairs() -> Iterator[tuple[str, str]]:
        for row in (row for row in rows if row.number >= first):
            if header is None and not any(given) and row.filled > 2:
                raise lines.error(
                    f"{row.filled} cells, where a table of sets has two: set and member.",
                    row.number,
                )
            name, member = (row.cells[at] if at < len(row.cells) else "" for at in columns)
            if not name:
                raise lines.error(f"member {member!r} has no set.", row.number)
            yield name, member

    return formats.from_pairs(pairs())


def _columns(head: list[Row], given: _Columns, lines: Lines) -> tuple[Row | None, list[int]]:
    """Return the header, if there is one, and the columns of the set and of the member."""
    kinds = SET_HEADERS, _MEMBER_HEADERS
    numbers = [int(name) - 1 if name and name.isdecimal() else None for name in given]
    for row in head[:3]:
        choices = [
            [[at for at, cell in enumerate(row.cells) if cell == name or at == number]]
            if name
            else _named(row, kind)
            for name, number, kind in zip(given, numbers, kinds, strict=True)
        ]
        if all(one and one[0] for one in choices):
            columns = [one[0][0] for one in choices]
            if None not in numbers and not any(_named(row, kind) for kind in kinds):
                return None, columns
            _check_choice(row, [r for r in head if r.number > row.number], choices, lines)
            return row, columns
    if any(given):
        raise _question(lines, head[0]) if head else lines.error("a table of sets has two columns.")
    recurs = bool(head) and any(row.cells[0] == head[0].cells[0] for row in head[1:])
    if head and not recurs and any(_named(head[0], kind[:1]) for kind in kinds):
        backwards = _named(head[0], kinds[0][:1]) == [[1]] or _named(head[0], kinds[1][:1]) == [[0]]
        return head[0], [1, 0] if backwards else [0, 1]
    return None, [0, 1]


def _check_choice(
    header: Row, below: list[Row], choices: list[list[list[int]]], lines: Lines
) -> None:
    """Refuse two columns with plain names for the set, unless they group the rows alike."""
    (sets, *_), (members, *_) = choices
    whole = [row.cells for row in below if len(row.cells) > max(sets)]
    together = len({tuple(cells[at] for at in sets) for cells in whole})
    if len({cells[sets[0]] for cells in whole}) < together:
        raise _question(lines, header)
    if sum(len(columns) for one in choices for columns in one) > 2:
        warn(
            f"{lines.name}: took the sets from {header.cells[sets[0]]!r} and their members from "
            f"{header.cells[members[0]]!r}; --set-column and --member-column pick others."
        )
