"""Read feature sets from a GMT file or a table of set and member."""

import re
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.labels import warn_of_dates
from hdsign_dask.io.text.delimited import Delimited, Row
from hdsign_dask.io.text.lines import Lines, parse_text

SET_HEADER = re.compile(
    r"#? ?((gene|feature)?[ _.]?sets?"
    r"|pathway|term|module|gs|group|region|signature|category|source|name)"
    r"([ _.]?(name|id))?",
    re.I,
)
_MEMBER_HEADER = re.compile(
    r"#? ?(members?|genes?|features?|probe|symbol|target|entrez|ensembl|cpg|id)"
    r"([ _.]?(name|id|symbol|gene))?",
    re.I,
)


def read_sets(path: Location, *, encoding: str | None = None) -> dict[str, list[str]]:
    """Read named sets of features.

    Parameters
    ----------
    path : path
        A GMT file (name, description, members), or a table with a row for each set and member,
        with or without a header. It may be packed with gzip, or be an xlsx workbook.
    encoding : str
        Needed only for a legacy code page that is not recognised.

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
    found = read_compact_sets(path, encoding)
    return {
        name: list(map(sys.intern, members.unique().to_pylist())) for name, members in found.items()
    }


def read_compact_sets(path: Location, encoding: str | None = None) -> dict[str, Any]:
    """With members as Arrow arrays. Millions of Python strings would outweigh a worker's budget."""
    is_gmt = ".gmt" in (suffix.lower() for suffix in Path(path).suffixes)
    sets = parse_text(path, partial(_parse, is_gmt=is_gmt), encoding=encoding, whole=True)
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


def _parse(lines: Lines, is_gmt: bool) -> dict[str, Any]:
    table = Delimited.find(lines, titles=False)
    if is_gmt and table.delimiter not in "\t;,":
        raise lines.error(
            "no tabs. A GMT line is a name, a description and members, with tabs between.",
            table.head[0].number,
        )
    rows = (row for row in table.rows() if not table.is_comment(row, len(row.cells)))
    if is_gmt:
        return _from_gmt(rows, lines)
    top = [row for row in table.head if row.filled > 1][:3]
    header = next((row for row in top if _named_columns(row)), None)
    if header is not None:
        return _from_table(
            (row for row in rows if row.number > header.number), _named_columns(header), lines
        )
    if sum(row.filled > 2 for row in table.head) > len(table.head) / 2:
        return _from_gmt(rows, lines)
    return _from_table((row for row in rows if not top or row.number >= top[0].number), None, lines)


def _named_columns(row: Row) -> tuple[int, int] | None:
    """The columns of the set and of the member, if this row is a header that names both."""
    sets = [at for at, cell in enumerate(row.cells) if SET_HEADER.fullmatch(cell)]
    members = [at for at, cell in enumerate(row.cells) if _MEMBER_HEADER.fullmatch(cell)]
    return (sets[0], members[0]) if sets and members else None


def _from_gmt(rows: Iterator[Row], lines: Lines) -> dict[str, Any]:
    sets: dict[str, Any] = {}
    first_seen: dict[str, int] = {}
    for row in rows:
        name = row.cells[0]
        if not sets and row.filled == 1 and len(row.cells) != 2:
            warn(f"{lines.name}: took line {row.number}, {name!r}, for a title and not for a set.")
            continue
        if not name:
            raise lines.error("the set has no name.", row.number)
        if name in sets:
            raise lines.error(
                f"set {name!r} is also on line {first_seen[name]}. Rename or remove one.",
                row.number,
            )
        sets[name] = pa.array(list(filter(None, row.cells[2:])), pa.string())
        first_seen[name] = row.number
    return sets


def _from_table(
    rows: Iterator[Row], columns: tuple[int, int] | None, lines: Lines
) -> dict[str, Any]:
    sets: dict[str, list[str]] = {}
    for row in rows:
        if columns is None and row.filled > 2:
            raise lines.error(
                f"{row.filled} cells, where a table of sets has two: set and member.", row.number
            )
        name, member = (row.cells[at] if at < len(row.cells) else "" for at in columns or (0, 1))
        if not name:
            raise lines.error(f"member {member!r} has no set.", row.number)
        sets.setdefault(name, []).extend([sys.intern(member)] if member else [])
    return {name: pa.array(members, pa.string()) for name, members in sets.items()}
