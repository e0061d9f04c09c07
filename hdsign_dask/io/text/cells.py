"""What the text of one cell means: a label, a number, or a missing value."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

MISSING_WORDS = ("", "na", "n/a", "#n/a", "#na", "<na>", "n.a.", "nan", "-nan", "null", "\\n")
MISSING = frozenset((*MISSING_WORDS, "none", "missing", ".", "-", "--", "–", "—", "?"))
"""The texts that mean "missing" where a number belongs. Among words, "none" may be a value."""

_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
_NUMBER_LIKE = re.compile(r"[+\-−]?(?:[.,]?\d[\d.,'’\s]*(?:e[+\-−]?\d+)?|inf(?:inity)?)", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?!\1)([.,]\d*)?")
_INVISIBLE = "\ufeff\u200b\x1a"


def tidy(cell: str) -> str:
    """Return the cell without stray spaces and marks, and with its accents in one form."""
    cell = cell.strip().strip(_INVISIBLE).strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.replace("\xa0", " "))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Return whether the cell is a number, whatever its decimal mark and thousands separator."""
    return _NUMBER_LIKE.fullmatch(cell) is not None


def is_integer(cell: str) -> bool:
    return cell.removeprefix("-").isdecimal()


def counts_rows(cells: Iterable[str]) -> bool:
    """Return whether the cells go up by one, from 0 or 1."""
    texts = list(cells)
    return any(texts == list(map(str, range(first, first + len(texts)))) for first in (0, 1))


@dataclass(frozen=True)
class Numbers:
    """How a file writes numbers."""

    decimal: str = "."
    grouped: bool = False
    """Whether the other mark is known to separate thousands, so that 1,234 has one meaning."""

    def parse(self, cell: str) -> float | None:
        """Return the cell's number, NaN for a missing value, or None for anything else."""
        if is_missing(cell):
            return float("nan")
        cell = cell.replace("−", "-")
        other = "," if self.decimal == "." else "."
        groups = _GROUPED.fullmatch(cell)
        if groups and groups[1] != self.decimal:
            if groups[1] == other and not (self.grouped or groups[2] or cell.count(other) > 1):
                return None
            cell = cell.replace(groups[1], "")
        if other in cell or not _PLAIN.fullmatch(cell := cell.replace(self.decimal, ".")):
            return None
        return float(cell)


class AmbiguousNumber(ValueError):
    """Holds a cell that could have a decimal mark or a thousands separator."""


def infer_numbers(
    cells: Iterable[str], delimiter: str, decimal: str | None = None, is_matrix: bool = True
) -> Numbers:
    """Return the convention that a sample of cells shows, or else that of ``decimal``.

    That option may have been given for the matrix, so it cannot make thousands in another file
    whose delimiter speaks against it.
    """
    usual = "," if delimiter == ";" else "."
    votes, grouped, doubtful, digits = {".": 0, ",": 0}, False, {}, set()
    for cell in cells:
        marks = [mark for mark in votes if mark in cell]
        if not marks and is_integer(cell) and cell != "0":
            digits.add(len(cell.lstrip("-")))
        if not marks or not is_number(cell):
            continue
        last = max(marks, key=cell.rfind)
        if len(marks) == 2 or cell.count(last) > 1:
            votes[last if cell.count(last) == 1 else ".,".replace(last, "")] += 1
            grouped = True
        elif (groups := _GROUPED.fullmatch(cell.replace("−", "-"))) and not groups[2]:
            doubtful[last] = cell
        else:
            votes[last] += 1
    if decimal is not None and votes[decimal]:
        return Numbers(decimal, grouped=True)
    if any(votes.values()):
        return Numbers(max(votes, key=votes.__getitem__), grouped)
    told = delimiter in ",;"
    if decimal is not None:
        if is_matrix or set(doubtful) <= {decimal} or (told and decimal == usual):
            return Numbers(decimal, grouped=True)
        if delimiter != ",":
            raise AmbiguousNumber(doubtful[".,".replace(decimal, "")])
    # 81 beside 9,370 are counts if 9,370 has thousands. Nobody writes those with a point in CSV.
    like_counts = 0 < max(digits, default=0) < 4 and delimiter != ","
    if set(doubtful) - {usual} or (doubtful and like_counts):
        raise AmbiguousNumber(doubtful.get(".,".replace(usual, "")) or doubtful[usual])
    return Numbers(usual)
