"""The rows of each format of sets, as named lists of members."""

import json
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.text.cells import is_missing, tidy
from hdsign_dask.io.text.delimited import Row
from hdsign_dask.io.text.lines import Lines

_MOST_LEVELS = 30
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

    @property
    def unnamed(self) -> "Region":
        """The region under the name of its place."""
        return self._replace(name=f"{self.chromosome}:{self.start}-{self.end}")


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
    return from_columns(names, rest, lines)


def from_columns(names: Row, rest: list[Row], lines: Lines) -> dict[str, Any]:
    """Return the sets of a table with a column for each, below a row of their names."""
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


def from_bed(lines: Lines) -> Regions:
    """Return the regions of a BED file. With tabs between its fields, a name may have spaces."""
    regions = Regions()
    for line in lines:
        text = tidy(line)
        if not text.strip(",;") or re.match(r'"?(#|sep=|(track|browser)(\s|$))', text):
            continue
        # Commas and semicolons are no part of BED, but a spreadsheet saves it with them.
        for delimiter in "\t", r"\s+", ";", ",":
            cells = [tidy(cell).strip('"') for cell in re.split(delimiter, text, maxsplit=4)]
            chromosome, start, end, name = [*cells, "", "", ""][:4]
            if all(re.fullmatch(r"[0-9]{1,18}", one) for one in (start, end)) and int(start) <= int(
                end
            ):
                break
        else:
            raise lines.error("a line of BED is a chromosome, a start and a later end.")
        region = Region(name, chromosome, int(start), int(end))
        regions.append(region.unnamed if name in ("", ".") else region)
    return regions


def from_json(lines: Lines) -> dict[str, Any]:
    """Return the sets of MSigDB's JSON, or of an object with a list of members for each name."""

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
            raise InputError(f"{lines.name} has the name {name!r} twice. Rename or remove one.")
        return found

    text = "\n".join(lines).lstrip("\ufeff")
    marks = np.frombuffer(
        re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[^"\[\]{}]+', "", text).encode(), np.uint8
    )
    if np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0) > _MOST_LEVELS:
        raise InputError(
            f"{lines.name} is JSON that is nested over the limit of {_MOST_LEVELS} levels."
        )
    try:
        given = json.loads(text, object_pairs_hook=distinct, parse_int=str)
    except json.JSONDecodeError as error:
        raise lines.error(f"this is not valid JSON: {error.msg}.", error.lineno) from None
    sets = {}
    for name, about in given.items() if isinstance(given, dict) else [("", None)]:
        members = about.get("geneSymbols") if isinstance(about, dict) else about
        if not (isinstance(members, list) and all(isinstance(one, str) for one in members)):
            raise InputError(
                f"{lines.name} is JSON, but not of sets. Each name needs a list of members, or "
                "geneSymbols as in MSigDB."
            )
        try:
            sets[name.encode().decode()] = pa.array(
                list(filter(None, map(tidy, members))), pa.string()
            )
        except UnicodeError as error:
            raise InputError(f"{lines.name} has text that is not valid Unicode: {error}.") from None
    return sets


def from_pairs(pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    sets: dict[str, list[str]] = {}
    for name, member in pairs:
        sets.setdefault(name, []).extend([sys.intern(member)] if member else [])
    return {name: pa.array(members, pa.string()) for name, members in sets.items()}
