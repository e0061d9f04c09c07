"""Find a table in lines of text: its delimiter, and where it starts below any title."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hdsign_dask.errors import InputError
from hdsign_dask.io.text.cells import AmbiguousNumber, Numbers, infer_numbers, is_number, tidy
from hdsign_dask.io.text.lines import Lines

# Semicolons go before commas, which a file with decimal commas has just as regularly.
_DELIMITERS = "\t;,| "
_HEAD_LINES, _HEAD_CHARACTERS = 200, 2_000_000
_END = "\x03"
_COMMENT = ("#", "!", "//")


class Row(NamedTuple):
    number: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass
class Delimited:
    """A table whose ``lines`` stand at its first row, the header if it has one."""

    lines: Lines
    delimiter: str
    head: list[Row]
    """The first rows, from which the layout is told."""
    above: list[Row] = field(default_factory=list)
    """The titles and comments that stand above the table."""

    @staticmethod
    def find(lines: Lines, delimiter: str | None = None, titles: bool = True) -> "Delimited":
        """Return the table that the first lines show, and leave those lines to be read again."""
        start, head = lines.number, _head(lines)
        hint = re.fullmatch(r'"?sep=(.)"?\W*', tidy(head[0]) if head else "")
        if hint:
            head[0], delimiter = "", hint[1]
        table = Delimited(lines, delimiter or ("\t" if lines.is_workbook else _delimiter(head)), [])
        sample = Delimited(
            Lines(lines.name, iter(head), lines.share_read, number=start), table.delimiter, []
        )
        rows = list(sample.rows(strict=False))
        if not rows:
            raise InputError(f"{lines.name} is empty.")
        table.head = table._below_title(rows) if titles else rows
        table.above = [row for row in rows if row.number < table.head[0].number]
        lines.put_back(head[table.head[0].number - 1 - start :])
        return table

    def rows(self, strict: bool = True) -> Iterator[Row]:
        """Yield the rows that are not blank."""
        for line in self.lines:
            number, cells = self.lines.number, self.split(line, strict)
            if any(cells):
                yield Row(number, cells)

    def split(self, line: str, strict: bool = True) -> list[str]:
        """Return the tidy cells of a line, and of further lines if a quoted cell runs on."""
        if '"' not in line:
            cells = line.split(None if self.delimiter == " " else self.delimiter)
            return list(map(str.strip if line.isascii() and "\x1a" not in line else tidy, cells))
        if line.startswith(_COMMENT) and self.delimiter != " ":
            return _of_one_line(line, self.delimiter)
        number = self.lines.number
        marks = set()

        def more() -> Iterator[str]:
            for text in itertools.chain([line.strip(" \ufeff")], self.lines):
                marks.add(text.count(self.delimiter))
                yield f"{text}\n"

        try:
            reader = csv.reader(
                itertools.chain(more(), [_END]), delimiter=self.delimiter, skipinitialspace=True
            )
            cells = next(reader)
        except csv.Error:
            cells = [_END]
        # A cell that swallows whole rows comes from a stray quote, not from a line break in a note.
        swallows = any(
            "\n" in cell and cell.count(self.delimiter) >= len(cells) - 1 for cell in cells
        )
        swallows &= len(marks) == 1 or not self.head or len(cells) != len(self.head[0].cells)
        if strict and (cells[-1].endswith(_END) or swallows):
            raise self.lines.error("a quote opens here and is not closed on this row.", number)
        return [tidy(cell.replace("\n", " ")) for cell in cells]

    def is_comment(self, row: Row, width: int) -> bool:
        return row.cells[0].startswith(_COMMENT) and (row.filled == 1 or len(row.cells) != width)

    def numbers(
        self, cells: Iterable[str], decimal: str | None, rows: list[Row], is_matrix: bool = True
    ) -> Numbers:
        """Return the way in which ``cells``, which come from ``rows``, write their numbers."""
        try:
            if self.lines.is_workbook:  # Its true numbers arrive with a point.
                return Numbers(infer_numbers(cells, ",", decimal, is_matrix=False).decimal)
            return infer_numbers(cells, self.delimiter, decimal, is_matrix)
        except AmbiguousNumber as error:
            number = next((row.number for row in rows if error.args[0] in row.cells), None)
            cause = f"{error.args[0]!r} could have a decimal mark or a thousands separator."
            remedy = (
                f"Write the numbers of this file with {decimal!r}."
                if decimal
                else "Give --decimal."
            )
            raise self.lines.error(f"{cause} {remedy}", number) from None

    def _below_title(self, rows: list[Row]) -> list[Row]:
        """Return the rows below any title. A title is much narrower than the table.

        The header may be one cell short without being taken for one.
        """
        plain = [row for row in rows if not row.cells[0].startswith(_COMMENT)] or rows
        width = Counter(len(row.cells) for row in reversed(plain)).most_common(1)[0][0]
        filled = sorted(row.filled for row in plain)[len(plain) // 2]
        for at, row in enumerate(rows):
            wide = len(row.cells) >= width - 1 and row.filled >= max(min(2, filled), filled * 0.6)
            wide |= width == 2 and _names_one_column(row, rows[at + 1 :])
            if wide and not (
                row.cells[0].startswith(_COMMENT) and self._has_header_below(rows, at)
            ):
                return rows[at:]
            if sum(map(is_number, row.cells)) > 2 and not row.cells[0].startswith(_COMMENT):
                if len(row.cells) == width:
                    return rows[at:]
                raise self.lines.error(
                    f"{len(row.cells)} cells, where later lines have {width}.", row.number
                )
        return rows

    @staticmethod
    def _has_header_below(rows: list[Row], at: int) -> bool:
        """Return whether a line that starts with # is a comment, rather than the header."""
        if at + 1 == len(rows):
            return False
        row, below = rows[at], rows[at + 1]
        words_above_numbers = not any(map(is_number, below.cells)) and (
            any(map(is_number, rows[-1].cells)) or all(is_number(c.lstrip("#")) for c in row.cells)
        )
        return (
            below.cells[0].startswith(_COMMENT)
            or len(row.cells) != len(below.cells)
            or words_above_numbers
        )


def _names_one_column(row: Row, below: list[Row]) -> bool:
    """Return whether a row is the header of one column beside row names, as pandas and R write it.

    It may also be a title. Then the row below is the header, with words that stand nowhere else.
    """
    if len(row.cells) != 2 or row.cells[0] or not below:
        return False
    later = {cell for one in below[1:] for cell in one.cells}
    return any(cell in later or re.search(r"\d", cell) for cell in below[0].cells)


def _of_one_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of a comment, whose quotes may be unpaired, as in GEO's "height: 5'11"".

    A quote opens only at the start of a cell, closes only at its end, and never spans lines.
    """
    cells, open_at = list[str](), None
    for part in line.split(delimiter):
        cells.append(part)
        if part.startswith('"') and (open_at is None or delimiter == "\t"):
            open_at, part = len(cells) - 1, part[1:]
        if open_at is not None and part.rstrip().endswith('"'):
            text = delimiter.join(cells[open_at:]).rstrip()[1:-1]
            cells[open_at:], open_at = [text.replace('""', '"')], None
    return list(map(tidy, cells))


def _head(lines: Lines) -> list[str]:
    head, size, filled = [], 0, 0
    for line in lines:
        head.append(line)
        size += len(line)
        filled += bool(line.strip("\t;, ")) and not line.startswith(_COMMENT)
        if (
            filled >= _HEAD_LINES
            or (size > _HEAD_CHARACTERS and filled >= 5)
            or len(head) > 100_000
        ):
            break
    return head


def _delimiter(head: list[str]) -> str:
    """Return the first delimiter that most lines have outside quotes; a single column
    gets a tab.
    """
    lines = [re.sub(r'"[^"]*"', "q", line) if '"' in line else line for line in head]
    # A quoted cell may run over several lines.
    lines = re.sub(r'(?<=[\t;,|])"[^"]*"(?=[\t;,|\n]|$)', "q", "\n".join(lines)).split("\n")
    lines = [
        line.strip() for line in lines if line.strip("\t;, ") and not line.startswith(_COMMENT)
    ]
    commas = {line.count(",") for line in lines}
    for delimiter in _DELIMITERS:
        counts = [line.count(delimiter) for line in lines]
        # Semicolons within cells, as in "chr1;chr1", are missing from the header.
        within_cells = delimiter == ";" and 0 in counts and len(commas) == 1 and 0 not in commas
        if sum(map(bool, counts)) > len(counts) / 2 and not within_cells:
            return delimiter
    return "\t"
