"""Sample sheets: small tables that are read whole and joined to the matrix by ID."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import SAMPLE_DIM, coordinate_name, find_dims, plain
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text.cells import MISSING_WORDS, is_integer, is_missing, is_number
from hdsign_dask.io.text.delimited import Delimited, Row
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.stats import Array


class Sheet:
    """A sample sheet. Its ID column is the one that names most of the matrix's samples."""

    role = "sample"

    def __init__(self, given: Any, reading: Reading) -> None:
        if isinstance(given, pd.DataFrame):
            self.name, self.unit = f"the {self.role} sheet", "rows"
            frame = given.reset_index(names=None if any(given.index.names) else "row_name")
            self.numbers = np.arange(len(frame))
            self.columns = {str(name): storable(frame[name]) for name in frame.columns}
            self.texts = {name: values.astype(str) for name, values in self.columns.items()}
        else:
            self.name, self.unit = os.fspath(given), "lines"
            parse_text(given, partial(self._parse, reading), encoding=reading.encoding, whole=True)

    def _parse(self, reading: Reading, lines: Lines) -> None:
        table = Delimited.find(lines)
        header, *rows = table.rows()
        rows = [row for row in rows if not table.is_comment(row, len(header.cells))]
        if not rows:
            raise InputError(f"{lines.name} has a header and no {self.role}s.")
        names = header.cells
        if all(len(row.cells) == len(names) + 1 for row in rows) and any(
            row.cells[-1] for row in rows
        ):
            names = ["", *names]  # R's write.table gives the row names no header.
        for row in rows:
            if any(row.cells[len(names) :]):
                raise lines.error(
                    f"{len(row.cells)} cells, but the header has {len(names)}.", row.number
                )
        self.numbers = np.array([row.number for row in rows])
        self.texts, self.columns = {}, {}
        for at, name in enumerate(names):
            cells = [row.cells[at] if at < len(row.cells) else "" for row in rows]
            if name or any(cells):
                name = name.removeprefix("#").strip() or (
                    "row_name" if at == 0 else f"column{at + 1}"
                )
                if name in self.texts:
                    raise lines.error(f"two columns are named {name!r}.", header.number)
                self.texts[name] = np.array(cells, object)
                self.columns[name] = typed(cells, table, reading.decimal, rows)

    def best_match(self, labels: Array) -> tuple[int, str]:
        """How many of ``labels`` the best column names, and that column."""
        index = pd.Index(labels.astype(str)).unique()
        counts = {name: int(index.isin(texts).sum()) for name, texts in self.texts.items()}
        best = max(counts, key=lambda name: (counts[name], name != "row_name"))
        return counts[best], best

    def join(
        self, labels: Array, drop_unmatched: bool, known: Sequence[str] = ()
    ) -> tuple[Array, dict[str, Array]]:
        """The samples kept, and their coordinates. Rows for ``known`` samples are no news."""
        count, column = self.best_match(labels)
        ids, labels = pd.Index(self.texts[column]), labels.astype(str)
        if count == 0:
            raise InputError(
                f"No column of {self.name} names the samples. They look like "
                f"{listing(labels[:4])}, and its first column like "
                f"{listing(next(iter(self.texts.values()))[:4])}."
            )
        repeated = ids.duplicated() & (ids != "")
        if repeated.any():
            first = ids[repeated][0]
            places = " and ".join(map(str, self.numbers[ids == first]))
            raise InputError(
                f"{self.name}, {self.unit} {places}: sample {first!r} is there more than once."
            )
        rows = np.append(np.flatnonzero(ids != ""), -1)[ids[ids != ""].get_indexer(labels)]
        spare = ids[~ids.isin([*labels, *known, ""])]
        if (rows < 0).any():
            message = f"{self.name} has no row for {listing(labels[rows < 0])}"
            if not drop_unmatched:
                others = f" Its rows without a sample: {listing(spare)}." if len(spare) else ""
                raise InputError(
                    f"{message}.{others} Mend the IDs, or give --drop-unmatched to leave them out."
                )
            warn(f"{message}; they are left out.")
        if len(spare):
            warn(f"{self.name} lists samples that the matrix lacks: {listing(spare)}.")
        unused = {"row_name", "sample"} if column == "sample" else {"row_name"}
        coords = {
            name: v[rows[rows >= 0]] for name, v in self.columns.items() if name not in unused
        }
        return np.flatnonzero(rows >= 0), as_coordinates(coords)


def as_coordinates(columns: dict[str, Array]) -> dict[str, Array]:
    coords = {coordinate_name(name): values for name, values in columns.items()}
    if len(coords) < len(columns):
        raise InputError(
            f"Some of the columns {listing(columns, 30)} differ only in spaces or slashes."
        )
    return coords


def typed(cells: list[str], table: Delimited, decimal: str | None, rows: list[Row]) -> Array:
    """A column as numbers if all its cells are, else as text with "" for a missing value."""
    given = {cell for cell in cells if not is_missing(cell)}
    # 007 is an ID, and so is a number too long to be held exactly.
    ids = any(is_integer(cell) and (str(int(cell)) != cell or len(cell) > 15) for cell in given)
    if given and not ids and all(map(is_number, given)):
        numbers = table.numbers(given, decimal, rows)
        values = {cell: numbers.parse(cell) for cell in set(cells)}
        if None not in values.values():
            column = np.array([values[cell] for cell in cells], float)
            return (
                column.astype(np.int64)
                if np.all((np.abs(column) < 1e15) & (column == column.round()))
                else column
            )
    return np.array(["" if cell.lower() in MISSING_WORDS else cell for cell in cells], object)


def storable(column: pd.Series) -> Array:
    """A pandas column as numbers or as text."""
    column = pd.Series(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind in "iuf":
        values: Array = (
            column.to_numpy(float, na_value=np.nan)
            if column.isna().any()
            else np.array(column.tolist())
        )
        return values
    return np.where(
        column.isna(), "", np.array([str(value) for value in column.astype(str)], object)
    )


def attach_sheet(x: xr.DataArray, reading: Reading) -> xr.DataArray:
    """Put a sheet's columns on the samples of an array that is tested where it is."""
    sheet = Sheet(reading.samples, reading)
    if reading.sample_dim is None and "sample" not in x.dims:
        dim = max(x.dims, key=lambda dim: sheet.best_match(plain(x[dim].values))[0])
    else:
        dim = find_dims(x, reading.sample_dim, reading.feature_dim)[0]
    kept, coords = sheet.join(plain(x[dim].values), reading.drop_unmatched)
    x = x if len(kept) == x.sizes[dim] else x.isel({dim: kept})
    x = x.assign_coords(
        {name: (dim, values) for name, values in coords.items() if name not in x.dims}
    )
    return x.assign_attrs({SAMPLE_DIM: dim})
