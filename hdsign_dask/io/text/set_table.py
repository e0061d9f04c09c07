"""Read sets from a table with a row for each set and member."""

import re
from collections.abc import Iterator
from typing import Any

from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.text import set_formats as formats
from hdsign_dask.io.text.cells import is_number
from hdsign_dask.io.text.delimited import Row
from hdsign_dask.io.text.lines import Lines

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
Columns = tuple[str | None, str | None]


def has_header(head: list[Row]) -> bool:
    """Return whether one of the first rows names both the column of sets and that of members."""
    return any(
        all(_named(row, kind) for kind in (SET_HEADERS, _MEMBER_HEADERS)) for row in head[:3]
    )


def _named(row: Row, patterns: tuple[re.Pattern[str], ...]) -> list[list[int]]:
    """Return the columns that each pattern names, if it names any."""
    found = ([at for at, cell in enumerate(row.cells) if one.fullmatch(cell)] for one in patterns)
    return [columns for columns in found if columns]


def unclear_header(lines: Lines, top: Row) -> InputError:
    return lines.error(
        "this header does not tell the columns of the set and of the member: "
        f"{listing(top.cells)}. Give --set-column and --member-column, by name or number.",
        top.number,
    )


def from_table(rows: Iterator[Row], head: list[Row], given: Columns, lines: Lines) -> Any:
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


def _columns(head: list[Row], given: Columns, lines: Lines) -> tuple[Row | None, list[int]]:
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
        raise (
            unclear_header(lines, head[0])
            if head
            else lines.error("a table of sets has two columns.")
        )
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
        raise unclear_header(lines, header)
    if sum(len(columns) for one in choices for columns in one) > 2:
        warn(
            f"{lines.name}: took the sets from {header.cells[sets[0]]!r} and their members from "
            f"{header.cells[members[0]]!r}; --set-column and --member-column pick others."
        )
