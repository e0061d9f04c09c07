"""A table with a row for each value."""

import re
from array import array
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.matrices.spill import BLOCK_BYTES, Axis, Matrix, Spill
from hdsign_dask.io.read_options import Reading, if_missing
from hdsign_dask.io.text.delimited import Delimited
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.io.text.sample_sheet import as_coordinates, typed
from hdsign_dask.stats import Array

_FEATURE = re.compile(r"(gene|probe|feature|protein|transcript)([\W_]?(id|name|symbol))?", re.I)
_SAMPLE = re.compile(r"(sample|subject|patient)([\W_]?(id|name))?", re.I)


class _Repeated(Exception):
    """Holds a feature and a sample, as its cells, that have several rows."""


def read_long(source: Location, reading: Reading, scratch: Path) -> Matrix:
    """Return the matrix. Rows that repeat a pair are further samples if the design says so."""
    feature, sample, value = reading.long or ()
    read = partial(parse_text, source, encoding=reading.encoding, sheet=reading.var)
    names = read(lambda lines: _header(Delimited.find(lines)))
    naming = [sample] if sample in names else sample.split("+")
    for name in (feature, *naming, value):
        if names.count(name) != 1:
            raise unknown(f"column of {source}", name, names)
    if _SAMPLE.fullmatch(feature) or _FEATURE.fullmatch(sample):
        warn(
            f"{source}: {feature!r} is read as the features and {sample!r} as the samples. The "
            "order is --long FEATURE,SAMPLE,VALUE."
        )
    rule = "error"
    while True:
        columns = [names.index(name) for name in (feature, *naming, value)]
        try:
            return read(partial(_parse, reading, scratch, columns, rule))
        except _Repeated as repeated:
            key, differing = repeated.args, read(partial(_differing, columns, repeated.args))
        asked = [name for name in differing if name in reading.known_columns]
        naming += asked
        if asked:
            continue
        pair = f"feature {key[0]!r} in sample {' '.join(key[1:])!r}"
        hint = differing and (
            f" They differ in {listing(differing)}. If that tells samples apart, give --long "
            f"{feature},{'+'.join([*naming, differing[0]])},{value}."
        )
        if reading.duplicates == "error":
            raise InputError(
                f"{source} has several rows for {pair}.{hint or ''} If they are replicates, pick a "
                "rule with --duplicates: first, mean or sum."
            )
        rule = reading.duplicates
        warn(f"Took the {rule} of the rows that repeat a pair, such as {pair}.{hint or ''}")


class _Side:
    """The features or the samples, and the other columns that are constant within each."""

    def __init__(self, naming: list[int], others: list[int]) -> None:
        self.naming, self.key, self.constant = naming, itemgetter(*naming), others
        self.firsts, self.codes = dict[Any, tuple[int, list[str]]](), array("i")

    def add(self, cells: list[str]) -> None:
        code, first = self.firsts.setdefault(self.key(cells), (len(self.firsts), cells))
        self.codes.append(code)
        self.constant = [at for at in self.constant if cells[at] == first[at]]

    def cells_of(self, code: int) -> list[str]:
        return [list(self.firsts.values())[code][1][at] for at in self.naming]

    def axis(self, names: list[str], table: Delimited, reading: Reading) -> Axis:
        rows = [cells for _, cells in self.firsts.values()]
        named = [
            at for at in self.naming if len(self.naming) > 1 or names[at] in reading.known_columns
        ]
        coords = {
            names[at]: typed(names[at], [cells[at] for cells in rows], table, reading.decimal)
            for at in (*named, *self.constant)
        }
        labels = [" ".join(cells[at] for at in self.naming) for cells in rows]
        return Axis(np.array(labels, object), as_coordinates(coords))


def _header(table: Delimited) -> list[str]:
    names = next(table.rows()).cells
    return [""] * (len(table.head[-1].cells) == len(names) + 1) + names


def _differing(columns: list[int], key: tuple[str, ...], lines: Lines) -> list[str]:
    """Return the other columns in which the rows of one feature and sample differ.

    Those with decimals come last, since they are likely to be further measurements.
    """
    table = Delimited.find(lines)
    names = _header(table)
    padded = (row.cells + [""] * len(names) for row in table.rows())
    rows = [cells for cells in padded if tuple(cells[at] for at in columns[:-1]) == key]
    each = {
        name: {cells[at] for cells in rows} for at, name in enumerate(names) if at not in columns
    }
    found = [name for name, cells in each.items() if name and len(cells) > 1]
    return sorted(found, key=lambda name: any("." in cell for cell in each[name]))


def _parse(reading: Reading, scratch: Path, columns: list[int], rule: str, lines: Lines) -> Matrix:
    """Return the matrix, given the ``columns`` of the feature, of the sample and of the value."""
    table = Delimited.find(lines)
    names, (*sides, value) = _header(table), columns
    others = [at for at, name in enumerate(names) if name and at not in columns]
    features, samples = _Side(sides[:1], others), _Side(sides[1:], others)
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
    scratch.unlink(missing_ok=True)
    spill = Spill(scratch, np.dtype(reading.dtype or float))
    _fill(spill, features, samples, reading.missing.masked(np.array(values)), rule, lines.name)
    down, across = (side.axis(names, table, reading) for side in (features, samples))
    down.coords = {name: one for name, one in down.coords.items() if name not in across.coords}
    return Matrix(spill, down, across, "rows")


def _fill(spill: Spill, down: _Side, across: _Side, values: Array, rule: str, name: str) -> None:
    """Write the table's values into the matrix. A feature and sample without a row are missing."""
    height, width = len(down.firsts), len(across.firsts)
    keys = np.array(down.codes, np.int64) * width + np.array(across.codes)
    places, firsts, which, counts = np.unique(keys, True, True, True)
    if counts.max() > 1 and rule == "error":
        feature, sample = divmod(int(places[np.argmax(counts > 1)]), width)
        raise _Repeated(*down.cells_of(feature), *across.cells_of(sample))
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
