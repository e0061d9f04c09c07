"""Sample sheets: small tables that are read whole and joined to the matrix by ID."""

import copy
import itertools
import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.io.declarations import Notes, of_frame
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.files.locations import is_url, local_path
from hdsign_dask.io.labels import SAMPLE_DIM, coordinate_name, find_dims, plain
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.spelling import near_miss
from hdsign_dask.io.text import geo
from hdsign_dask.io.text.cells import MISSING_WORDS, counts_rows, is_integer, is_missing, is_number
from hdsign_dask.io.text.delimited import Delimited, Row
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.io.text.workbook import filled_tabs
from hdsign_dask.stats import Array

ID_COLUMN = re.compile(
    r"(sample|array|library|gene|probe|feature)?[\W_]?(set)?[\W_]?(id|name)?", re.I
)
_DIRECTIVE = re.compile(r"#(?!\d|N/?A$)")
_REGIONS = {"EU", "AF", "AS", "SA", "OC", "APAC", "EMEA", "LATAM"}
_REGION_NAME = re.compile("region|continent|country", re.I)


class Sheet:
    """A sample sheet, whose ID column is told by the matrix's samples."""

    role = "sample"

    def __init__(
        self, given: Any, reading: Reading, matrix: Any = None, tab: str | None = None
    ) -> None:
        """Read a table, or each tab of a workbook but the one that holds the ``matrix``."""
        self.notes: Notes = {}
        self._other_tabs: list[Sheet] = []
        self.id_column = reading.id_column if self.role == "sample" else None
        self.missing = reading.missing_in_sheet if self.role == "sample" else MissingCodes()
        self._typed: Callable[[str, Array], Array]
        if isinstance(given, pd.DataFrame):
            self.name, self.unit = f"the {self.role} sheet", "rows"
            frame = given.reset_index(names=None if any(given.index.names) else "row_name")
            self.numbers = np.arange(len(frame))
            columns = {str(name): frame[name] for name in frame.columns}
            self.texts = {name: storable(one).astype(str) for name, one in columns.items()}
            self._typed = lambda name, rows: storable(columns[name].iloc[rows])
            self.notes = of_frame(frame)
        elif tab is None and (tabs := _tabs_to_try(given, reading, matrix)):
            first, *others = self._of_tabs(given, reading, tabs)
            vars(self).update(vars(first), _other_tabs=others)
        else:
            self.name, self.unit = os.fspath(given) + f" (tab {tab!r})" * bool(tab), "lines"
            parse_text(
                given,
                partial(self._parse, reading),
                encoding=reading.encoding,
                sheet=tab,
                whole=True,
            )

    @classmethod
    def _of_tabs(cls, given: Any, reading: Reading, tabs: list[str]) -> list["Sheet"]:
        sheets, errors = [], []
        for tab in tabs:
            try:
                sheets.append(cls(given, reading, tab=tab))
            except InputError as error:  # A tab of notes is no table.
                errors.append(error)
        if not sheets:
            raise errors[0]
        return sheets

    def turn_to(self, *axes: Array | None) -> None:
        """Become the first of a workbook's tabs that names the labels of one of these axes."""
        if not self._other_tabs:
            return
        labels = [label for axis in axes if axis is not None for label in axis.astype(str)]
        tabs = [copy.copy(self), *self._other_tabs]
        counts = [
            max(pd.Index(one).isin(labels).sum() for one in tab.texts.values()) for tab in tabs
        ]
        fitting = [tab for tab, count in zip(tabs, counts, strict=True) if 2 * count > max(counts)]
        if len(fitting) > 1:
            warn(f"Several tabs name the {self.role}s. Read the first, {fitting[0].name}.")
        vars(self).update(vars((fitting or tabs)[0]), _other_tabs=[])

    def _parse(self, reading: Reading, lines: Lines) -> None:
        table = Delimited.find(lines)
        if described := geo.characteristics(table):
            columns = ([name, *cells] for name, cells in described.items())
            header, *rows = (
                Row(at, list(one)) for at, one in enumerate(zip(*columns, strict=True), 1)
            )
        else:
            header, *rows = table.rows()
        rows = [row for row in rows if not table.is_comment(row, len(header.cells))]
        rows = list(itertools.dropwhile(lambda row: _DIRECTIVE.match(row.cells[0]), rows)) or rows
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
        self.texts = {}
        for at, name in enumerate(names):
            cells = [row.cells[at] if at < len(row.cells) else "" for row in rows]
            if name or any(cells):
                name = name.removeprefix("#").strip() or (
                    "row_name" if at == 0 else f"column{at + 1}"
                )
                if name in self.texts:
                    raise lines.error(f"two columns are named {name!r}.", header.number)
                self.texts[name] = np.array(cells, object)

        def typed_at(name: str, places: Array) -> Array:
            cells = ["" if self.missing.has(one) else one for one in self.texts[name][places]]
            return typed(name, cells, table, reading.decimal, rows)

        self._typed = typed_at

    def column(self, name: str, rows: Array) -> Array:
        """Return some rows of a column, as numbers or as text. The other rows have no say."""
        return self.missing.in_column(self._typed(name, rows))

    def ids(self) -> list[str]:
        """Return some cells of each column, which may be sample IDs and so tell the matrix's
        layout.
        """
        own = [text for texts in self.texts.values() for text in texts[:100_000] if text]
        return own + [text for tab in self._other_tabs for text in tab.ids()]

    def counts(self, labels: Array) -> dict[str, int]:
        """Return how many of ``labels`` each column names."""
        if self.id_column is not None and self.id_column not in self.texts:
            raise unknown(f"ID column of {self.name}", self.id_column, self.texts)
        index = pd.Index(labels.astype(str)).unique()
        names = [self.id_column] if self.id_column else self.texts
        return {name: int(index.isin(self.texts[name]).sum()) for name in names}

    def id_of(self, labels: Array) -> str:
        """Return the column that names most ``labels``.

        Where another would join them differently, one that is called like an ID wins, and then one
        that is not just the row's number.
        """
        counts = self.counts(labels)
        best = max(counts, key=lambda name: (counts[name], name != "row_name"))
        if counts[best] == 0:
            raise self.mismatch(labels)
        rivals = [best]
        for name in (name for name, count in counts.items() if count > counts[best] / 2):
            own = pd.Index(self.texts[name])
            named = own.isin(labels.astype(str))
            if own[named].is_unique and (own != self.texts[best])[named].any():
                rivals.append(name)
        if len(rivals) == 1:
            return best
        unnumbered = [name for name in rivals if not counts_rows(self.texts[name])]
        called = [name for name in rivals if ID_COLUMN.fullmatch(name)]
        left = [name for name in called if name in unnumbered] or (unnumbered if not called else [])
        left = left or (called if not unnumbered or set(called) - {"id", "ID", "Id"} else [])
        if len(left) != 1:
            raise InputError(
                f"The columns {listing(rivals)} of {self.name} each name the {self.role}s, and "
                "disagree. Say which holds the IDs (--id-column), or remove the others."
            )
        others = listing(name for name in rivals if name != left[0])
        warn(f"Joined {self.name} by {left[0]!r}, not by {others}; --id-column picks another.")
        return left[0]

    def mismatch(self, labels: Array) -> InputError:
        name = self.id_column or next(
            filter(ID_COLUMN.fullmatch, self.texts), next(iter(self.texts))
        )
        return InputError(
            f"No column of {self.name} names the {self.role}s. They look like "
            f"{listing(labels[:4])}, and its column {name!r} like {listing(self.texts[name][:4])}."
            + near_miss(labels, self.texts)
        )

    def join(
        self, labels: Array, drop_unmatched: bool, known: Sequence[str] = ()
    ) -> tuple[Array, dict[str, Array]]:
        """Return the samples kept, and their coordinates.

        Rows for ``known`` samples are no news.
        """
        column = self.id_of(labels)
        ids, labels = pd.Index(self.texts[column]), labels.astype(str)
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
                others += near_miss(labels[rows < 0], {column: spare})
                raise InputError(
                    f"{message}.{others} Mend the IDs, or give --drop-unmatched to leave them out."
                )
            warn(f"{message}; they are left out.")
        if len(spare):
            warn(f"{self.name} lists samples that the matrix lacks: {listing(spare)}.")
        unused = {"row_name", "sample"} if column == "sample" else {"row_name"}
        used = rows[rows >= 0]
        coords = {name: self.column(name, used) for name in self.texts if name not in unused}
        return np.flatnonzero(rows >= 0), as_coordinates(coords)


def _tabs_to_try(given: Any, reading: Reading, matrix: Any) -> list[str]:
    """Return the tabs of a workbook that has several, or else none."""
    if is_url(given) or detect_format(given) != "xlsx":
        return []
    tabs = filled_tabs(local_path(given))
    if len(tabs) < 2:
        return []
    is_same = matrix is not None and not is_url(matrix) and local_path(matrix) == local_path(given)
    return [tab for tab in tabs if not (is_same and tab == (reading.var or tabs[0]))]


def as_coordinates(columns: dict[str, Array]) -> dict[str, Array]:
    coords = {coordinate_name(name): values for name, values in columns.items()}
    if len(coords) < len(columns):
        raise InputError(
            f"Some of the columns {listing(columns, 30)} differ only in spaces or slashes."
        )
    return coords


def typed(
    name: str, cells: list[str], table: Delimited, decimal: str | None, rows: Sequence[Row] = ()
) -> Array:
    """Return a column as numbers if all its cells are, and else as text with "" for a missing
    value.
    """
    given = {cell for cell in cells if not is_missing(cell)}
    # 007 is an ID, and so is a number too long to be held exactly.
    ids = any(is_integer(cell) and (str(int(cell)) != cell or len(cell) > 15) for cell in given)
    # Beside a few doses, None is a group. Beside measurements it is missing.
    ids |= len(given) <= min(6, len(cells) / 3) and any(cell.lower() == "none" for cell in cells)
    if given and not ids and all(map(is_number, given)):
        numbers = table.numbers(given, decimal, list(rows), is_matrix=False)
        values = {cell: numbers.parse(cell) for cell in set(cells)}
        decimals = [values[cell] for cell in given if not is_integer(cell)]
        if None not in values.values() and len(set(decimals)) == len(decimals):  # 1.1 and 1.10
            column = np.array([values[cell] for cell in cells], float)
            whole = np.all((np.abs(column) < 1e15) & (column == column.round()))
            return column.astype(np.int64) if whole else column
    codes = all(re.fullmatch("[A-Z]{2,5}", cell) for cell in given)
    region = {"NA"} if codes and (given & _REGIONS or _REGION_NAME.search(name)) else set()
    missing = {cell for cell in set(cells) - region if cell.lower() in MISSING_WORDS}
    return np.array(["" if cell in missing else cell for cell in cells], object)


def storable(column: pd.Series) -> Array:
    """Return a pandas column as numbers or as text."""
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
    sheet.turn_to(*(plain(x[dim].values) for dim in x.dims if x.sizes[dim] <= 10**6))
    if reading.sample_dim is None and "sample" not in x.dims:
        dim = max(x.dims, key=lambda dim: max(sheet.counts(plain(x[dim].values)).values()))
    else:
        dim = find_dims(x, reading.sample_dim, reading.feature_dim)[0]
    kept, coords = sheet.join(plain(x[dim].values), reading.drop_unmatched)
    x = x if len(kept) == x.sizes[dim] else x.isel({dim: kept})
    x = x.assign_coords(
        {
            name: (dim, values, sheet.notes.get(name))
            for name, values in coords.items()
            if name not in x.dims
        }
    )
    return x.assign_attrs({SAMPLE_DIM: dim})
