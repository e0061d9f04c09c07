"""The rows of each format of sets, as named lists of members."""

import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from hdsign_dask.errors import warn
from hdsign_dask.io.text.cells import is_integer, is_missing
from hdsign_dask.io.text.delimited import Row
from hdsign_dask.io.text.lines import Lines

_WEIGHTED = re.compile(r"(.+),[+-]?\d*\.?\d+(?:e[+-]?\d+)?", re.I)
_LIKE_A_SYMBOL = re.compile(r"[A-Z][A-Za-z0-9.-]{1,14}")


class Region(NamedTuple):
    """A stretch of a chromosome.

    As in BED, it holds the positions p with start < p ≤ end, from 1.
    """

    name: str
    chromosome: str
    start: int
    end: int


class Regions(list[Region]):
    """The regions of a file. Those that share a name are one set."""


def from_gmt(rows: Iterable[Row], lines: Lines) -> dict[str, Any]:
    sets, first_seen, described, weighted = dict[str, Any](), dict[str, int](), [], False
    for row in rows:
        name = row.cells[0]
        if re.match(r"#(\s|name\b|set\b|$)", name, re.I):
            continue
        if not sets and row.filled == 1 and len(row.cells) != 2:
            warn(f"{lines.name}: took line {row.number}, {name!r}, for a title and not for a set.")
            continue
        if not name:
            raise lines.error("the set has no name.", row.number)
        if name in sets:
            raise lines.error(
                f"set {name!r} is also on line {first_seen[name]}. Rename or remove one. For a "
                "table with a row for each member, give --set-column and --member-column.",
                row.number,
            )
        members = list(filter(None, row.cells[2:]))
        if members and all(map(_WEIGHTED.fullmatch, members)):
            members, weighted = [one.rpartition(",")[0] for one in members], True
        described += [(name, row.cells[1], members[0])] if members else []
        sets[name], first_seen[name] = pa.array(members, pa.string()), row.number
    if weighted:
        warn(f"{lines.name}: the members have weights, which are not used.")
    if _are_members(described[:200]):
        warn(
            f"{lines.name}: the second cell of a set is its description, but those such as "
            f"{described[0][1]!r} look like members. If they are, put an empty cell before them."
        )
    return sets


def _are_members(described: list[tuple[str, str, str]]) -> bool:
    """Return whether the column of descriptions holds members instead.

    Descriptions that are IDs share their letters with each other, and not with the members.
    """

    def stem(text: str) -> str:
        return re.sub(r"\d+", "#", text)

    if not described or any(text == name or is_missing(text) for name, text, _ in described):
        return False
    if all(stem(text) == stem(member) for _, text, member in described):
        return True
    texts = [text for _, text, _ in described]
    symbols = all(_LIKE_A_SYMBOL.fullmatch(t) and not t[1:].islower() for t in texts)
    return symbols and len(set(map(stem, texts))) > max(1, len(texts) / 2)


def from_gmx(rows: Iterable[Row], lines: Lines) -> dict[str, Any]:
    """Return the sets of a GMX file, which is a GMT file on its side. Its descriptions may be
    blank.
    """
    names, *rest = rows
    rest = rest[1:] if rest and rest[0].number == names.number + 1 else rest
    width = max(len(row.cells) for row in (names, *rest))
    columns = zip(
        *(row.cells + [""] * (width - len(row.cells)) for row in (names, *rest)), strict=True
    )
    return from_gmt(
        (Row(names.number, [top, "", *more]) for top, *more in columns if top or any(more)), lines
    )


def from_gaf(rows: Iterable[Row], lines: Lines) -> dict[str, Any]:
    def pairs() -> Iterator[tuple[str, str]]:
        for row in rows:
            if len(row.cells) < 5 or not row.cells[4]:
                raise lines.error("a line of GAF has the term in its fifth column.", row.number)
            if "NOT" not in row.cells[3].split("|"):
                yield row.cells[4], row.cells[2]

    warn(
        f"{lines.name}: each term gets the symbols annotated to it, without those of its children."
    )
    return from_pairs(pairs())


def from_reactome(rows: Iterable[Row], _lines: Lines) -> dict[str, Any]:
    return from_pairs((f"{row.cells[3]} ({row.cells[1]})", row.cells[0]) for row in rows)


def from_bed(rows: Iterable[Row], lines: Lines) -> Regions:
    regions = Regions()
    for row in rows:
        if re.match(r"#|(track|browser)\b", row.cells[0]):
            continue
        chromosome, start, end, name = [*row.cells, "", "", ""][:4]
        if not (is_integer(start) and is_integer(end) and int(start) <= int(end)):
            raise lines.error("a line of BED is a chromosome, a start and a later end.", row.number)
        name = name if name not in ("", ".") else f"{chromosome}:{start}-{end}"
        regions.append(Region(name, chromosome, int(start), int(end)))
    return regions


def from_pairs(pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    sets: dict[str, list[str]] = {}
    for name, member in pairs:
        sets.setdefault(name, []).extend([sys.intern(member)] if member else [])
    return {name: pa.array(members, pa.string()) for name, members in sets.items()}
