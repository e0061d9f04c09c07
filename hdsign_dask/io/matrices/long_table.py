"""A table with a row for each value."""

import re
from array import array
from functools import partial
from pathlib import Path

import numpy as np

from hdsign_dask.errors import InputError, unknown, warn
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.matrices.spill import BLOCK_BYTES, Axis, Matrix, Spill
from hdsign_dask.io.read_options import Reading, if_missing
from hdsign_dask.io.text.delimited import Delimited
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.io.text.sample_sheet import as_coordinates, typed
from hdsign_dask.stats import Array

_FEATURE = re.compile(r"(gene|probe|feature|protein|transcript)([\W_]?(id|name|symbol))?", re.I)
_SAMPLE = re.compile(r"(sample|subject|patient)([\W_]?(id|name))?", re.I)


def read_long(source: Location, reading: Reading, scratch: Path) -> Matrix:
    parse = partial(_parse, reading, scratch)
    return parse_text(source, parse, encoding=reading.encoding, sheet=reading.var)


class _Side:
    """The features or the samples, and the other columns that are constant within each."""

    def __init__(self, column: int, others: list[int]) -> None:
        self.column, self.constant = column, others
        self.firsts, self.codes = dict[str, tuple[int, list[str]]](), array("i")

    def add(self, cells: list[str]) -> None:
        code, first = self.firsts.setdefault(cells[self.column], (len(self.firsts), cells))
        self.codes.append(code)
        self.constant = [at for at in self.constant if cells[at] == first[at]]

    def axis(self, names: list[str], table: Delimited, decimal: str | None) -> Axis:
        rows = [cells for _, cells in self.firsts.values()]
        coords = {
            names[at]: typed(names[at], [cells[at] for cells in rows], table, decimal)
            for at in self.constant
        }
        return Axis(np.array(list(self.firsts), object), as_coordinates(coords))


def _parse(reading: Reading, scratch: Path, lines: Lines) -> Matrix:
    table = Delimited.find(lines)
    names = next(table.rows()).cells
    names = [""] * (len(table.head[-1].cells) == len(names) + 1) + names
    for name in reading.long or ():
        if names.count(name) != 1:
            raise unknown(f"column of {lines.name}", name, names)
    *sides, value = chosen = list(map(names.index, reading.long or ()))
    if _SAMPLE.fullmatch(names[sides[0]]) or _FEATURE.fullmatch(names[sides[1]]):
        warn(
            f"{lines.name}: {names[sides[0]]!r} is read as the features and {names[sides[1]]!r} as "
            "the samples. The order is --long FEATURE,SAMPLE,VALUE."
        )
    others = [at for at, name in enumerate(names) if name and at not in chosen]
    features, samples = (_Side(at, others) for at in sides)
    head = [row for row in table.head[1:] if len(row.cells) > value]
    numbers = table.numbers([row.cells[value] for row in head], reading.decimal, head)
    values = array("d")
    for row in table.rows():
        if table.is_comment(row, len(names)):
            continue
        cells = row.cells + [""] * ((len(names) - len(row.cells)) * lines.is_workbook)
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise lines.error(f"{len(cells)} cells, but the header has {len(names)}.", row.number)
        if not all(cells[at] for at in sides):
            raise lines.error("the value has no feature or no sample.", row.number)
        cell = cells[value]
        number = np.nan if reading.missing.has(cell) else numbers.parse(cell)
        if number is None or (np.isinf(number) and number not in reading.missing.numbers):
            cause = f"{cell[:60]!r} is not a finite number. {if_missing(cell)}"
            raise lines.error(cause, row.number)
        values.append(number)
        features.add(cells)
        samples.add(cells)
    if not values:
        raise InputError(f"{lines.name} has a header and no values.")
    down, across = (side.axis(names, table, reading.decimal) for side in (features, samples))
    down.coords = {name: one for name, one in down.coords.items() if name not in across.coords}
    scratch.unlink(missing_ok=True)
    spill = Spill(scratch, np.dtype(reading.dtype or float))
    given = reading.missing.masked(np.array(values))
    _fill(spill, features, samples, given, reading.duplicates, lines.name)
    return Matrix(spill, down, across, "rows")


def _fill(spill: Spill, down: _Side, across: _Side, values: Array, rule: str, name: str) -> None:
    """Write the table's values into the matrix. A feature and sample without a row are missing."""
    height, width = len(down.firsts), len(across.firsts)
    keys = np.array(down.codes, np.int64) * width + np.array(across.codes)
    places, firsts, which, counts = np.unique(keys, True, True, True)
    if counts.max() > 1:
        feature, sample = divmod(int(places[np.argmax(counts > 1)]), width)
        pair = f"feature {list(down.firsts)[feature]!r} in sample {list(across.firsts)[sample]!r}"
        if rule == "error":
            raise InputError(
                f"{name} has several rows for {pair}. If they are replicates, pick a rule with "
                "--duplicates: first, mean or sum."
            )
        warn(f"Took the {rule} of the rows that repeat a pair, such as {pair}.")
    if height * width > 1000 * len(values):
        raise InputError(f"{name} fills under 0.1% of {height:,} by {width:,}. Check --long.")
    merged = values[firsts] if rule in ("error", "first") else np.bincount(which, values)
    merged = merged / counts if rule == "mean" else merged
    step = max(1, BLOCK_BYTES // (8 * width))
    for top in range(0, height, step):
        block = np.full((min(step, height - top), width), np.nan)
        span = slice(*np.searchsorted(places, [top * width, (top + step) * width]))
        block.flat[places[span] - top * width] = merged[span]
        spill.write(block, top, 0)
