"""Stream a matrix from CSV, TSV, GCT or xlsx."""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.matrices.spill import Axis, Matrix, Spill
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.io.not_data import is_defined
from hdsign_dask.io.read_options import Reading, if_missing, require_orientation
from hdsign_dask.io.text import geo
from hdsign_dask.io.text.cells import MISSING, is_number, tidy
from hdsign_dask.io.text.delimited import Delimited, Row
from hdsign_dask.io.text.headers import Layout, find_layout
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.io.text.sample_sheet import as_coordinates, typed
from hdsign_dask.stats import Array

_BATCH_CHARACTERS = 4_000_000
_GCT_MISSING = -666


def read_text_matrix(source: Location, reading: Reading, scratch: Path) -> Matrix:
    return parse_text(
        source, partial(_parse, reading, scratch), encoding=reading.encoding, sheet=reading.var
    )


def _parse(reading: Reading, scratch: Path, lines: Lines) -> Matrix:
    gct = _gct_preamble(lines)
    table = Delimited.find(lines, "\t" if gct and lines.is_workbook else None, titles=not gct)
    described = geo.characteristics(table)
    if described and not any(
        row.cells[0][:1] != "!" and row.cells[0] != "ID_REF" for row in table.head
    ):
        raise InputError(
            f"{lines.name} is a GEO series matrix without values, as for most sequencing studies. "
            "Test the series' supplementary file, and give this one as --samples."
        )
    features_in = "rows" if gct or described else None
    layout = find_layout(
        table, replace(reading, header=True) if features_in else reading, gct and gct[2:]
    )
    for row in table.rows() if layout.names is not None else ():
        if row.number == layout.names_end:
            break
    features_in = features_in or layout.features_in
    if features_in is None and not _may_be_long(layout):
        require_orientation(reading, lines.name)
    scratch.unlink(missing_ok=True)
    reader = _Reader(
        table,
        layout,
        Spill(scratch, np.dtype(reading.dtype or float)),
        MissingCodes.of([_GCT_MISSING] if gct else [], ""),
        reading,
    )
    reader.read(reading)
    features_in = features_in or reader.features_in
    if gct and reader.spill.shape != gct[:2]:
        rows, columns = reader.spill.shape
        raise lines.error(
            f"it announces {gct[0]} by {gct[1]} values, but there are {rows} by {columns}.", 2
        )

    if layout.about and not gct:
        called = listing(row.cells[0] for row in layout.about)
        warn(f"{lines.name}: rows {called} are kept as annotations, not as data.")
    across = reader.column_axis(described)
    return Matrix(reader.spill, reader.row_axis(reading), across, features_in)


def _may_be_long(layout: Layout) -> bool:
    return layout.label is not None and bool(layout.annotations) and len(layout.values) < 4


def _gct_preamble(lines: Lines) -> tuple[int, int, int, int] | None:
    """Return a GCT file's numbers of rows, columns, annotation columns and annotation rows."""
    first = next(lines, "")
    if not re.fullmatch(r"#1\.[23][\s,;]*", tidy(first)):
        lines.put_back([first] * lines.number)
        return None
    sizes = [
        int(size)
        for size in re.findall(r"\d+", next((line for line in lines if line.strip("\t,; ")), ""))
    ]
    if len(sizes) not in (2, 4):
        raise lines.error("a GCT file gives its numbers of rows and columns here.")
    rows, columns, beside, above = [*sizes, 1, 0][:4]
    return rows, columns, beside, above


class _Reader:
    """Cuts the labels off each line, and has Arrow parse the rest as one long column.

    That is as fast for a million columns as for ten. Whatever Arrow refuses is read cell by cell.
    """

    def __init__(
        self, table: Delimited, layout: Layout, spill: Spill, own: MissingCodes, reading: Reading
    ) -> None:
        """Prepare to read a table with the format's ``own`` codes for "missing"."""
        self.table, self.layout, self.spill, self.own = table, layout, spill, own
        self.given, self.spellings = reading.missing, _spellings({*MISSING, *reading.missing.words})
        self.features_in: str | None = None
        """The features' side, once a bad cell was let pass because its sample is not wanted."""
        by_rows = reading.drop_unmatched and not layout.unwanted and layout.label is not None
        by_rows = by_rows and reading.features_in != "rows"
        labels = [row.cells[layout.label or 0 :][:1] for row in table.head] if by_rows else []
        by_rows = any(cell in reading.known_samples for cells in labels for cell in cells)
        self.wanted_rows = reading.known_samples if by_rows else None
        self.text_columns = [at for at in (layout.label, *layout.annotations) if at is not None]
        self.texts: list[list[str]] = [[] for _ in self.text_columns]
        self.line_numbers: list[int] = []
        self.lead = layout.values[0]
        self.unnamed = sorted(set(range(layout.width)) - {*self.text_columns, *layout.values})
        mark = re.escape(table.delimiter)
        self.leading_cells = re.compile(f'(?:"([^"]*)"|([^"{mark}]*)){mark}' * self.lead)
        self.simple = table.delimiter != " " and self.text_columns == list(range(self.lead))
        self.simple &= layout.values == list(range(self.lead, layout.width))

    def read(self, reading: Reading) -> None:
        pending: deque[Future[Array]] = deque()
        with ThreadPoolExecutor(2) as pool:
            for batch in self._batches():
                labels = self.texts[0][-len(batch) :] if self.layout.label is not None else None
                numbers = self.line_numbers[-len(batch) :]
                pending.append(
                    pool.submit(self._values, batch, numbers, labels or [""] * len(batch))
                )
                if len(pending) > 2:
                    self.spill.write(pending.popleft().result(), self.spill.shape[0], 0)
                reading.progress("Reading", self.table.lines.share_read(), 1.0)
            for parsed in pending:
                self.spill.write(parsed.result(), self.spill.shape[0], 0)

    def typed(self, name: str, cells: list[str]) -> Array:
        return self.own.in_column(typed(name, cells, self.table, self.layout.numbers.decimal))

    def column_axis(self, described: dict[str, list[str]]) -> Axis:
        """Return the columns' labels, with what a GEO series matrix has ``described`` of them."""
        layout = self.layout
        if layout.names is None:
            return Axis()
        names = [layout.names[at] for at in layout.values]
        if described and described.pop("geo_accession") != names:
            name = self.table.lines.name
            raise InputError(f"{name}: the table's samples are not those described above it.")
        texts = {
            row.cells[0] or f"row{row.number}": [row.cells[at] for at in layout.values]
            for row in layout.about
        }
        coords = {name: self.typed(name, cells) for name, cells in (texts | described).items()}
        return Axis(np.array(names, object), as_coordinates(coords))

    def row_axis(self, reading: Reading) -> Axis:
        columns, label = dict(zip(self.text_columns, self.texts, strict=True)), self.layout.label
        names, lines = self.layout.names or [], self.table.lines
        if label is not None and "" in columns[label]:
            whole = (at for at, cells in columns.items() if len({"", *cells}) > len(cells))
            number = self.line_numbers[columns[label].index("")]
            if reading.label_column is not None or (other := next(whole, None)) is None:
                raise lines.error("the row has values but no label.", number)
            warn(
                f"{lines.name}: line {number} has no {names[label]!r}, so {names[other]!r} labels "
                "the rows."
            )
            label = other
        # Where features may repeat, only a table with hardly any columns is suspect.
        most_columns = 12 if reading.duplicates == "error" else 3
        if label is not None and len(self.layout.values) <= most_columns:
            self._refuse_long(columns, label)
        labels = None if label is None else np.array(columns.pop(label), object)
        called = {names[at] or f"column{at + 1}": cells for at, cells in columns.items()}
        coords = {name: self.typed(name, cells) for name, cells in called.items()}
        return Axis(labels, as_coordinates(coords), np.array(self.line_numbers))

    def _refuse_long(self, columns: dict[int, list[str]], label: int) -> None:
        """Refuse a long table: one with two columns whose labels repeat, and together
        fill a grid.
        """
        names, height = self.layout.names or [], len(self.line_numbers)
        count = len(set(columns[label]))
        for at, cells in columns.items() if 2 * count <= height else ():
            pairs, others = len(set(zip(columns[label], cells, strict=True))), len(set(cells))
            if min(count, others) > 2 and 2 * pairs > max(count * others, height):
                raise InputError(
                    f"{self.table.lines.name} looks like a long table, with a row for each "
                    f"{names[label]!r} and {names[at]!r}. Name its columns with --long "
                    f"FEATURE,SAMPLE,VALUE; they are {listing(names)}."
                )

    def _batches(self) -> Iterator[list[str]]:
        """Yield the values of some rows at a time, each row with line ends between its cells."""
        batch, size, lines = list[str](), 0, self.table.lines
        for line in lines:
            number = lines.number
            cut = self._cut_quickly(line) or self._cut(line)
            if cut is None:
                continue
            for column, cell in zip(self.texts, cut[0], strict=True):
                column.append(cell)
            self.line_numbers.append(number)
            batch.append(cut[1])
            size += len(line)
            if size > _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _cut_quickly(self, line: str) -> tuple[list[str], str] | None:
        found = self.leading_cells.match(line) if self.simple else None
        if found is None:
            return None
        rest, delimiter = line[found.end() :], self.table.delimiter
        if '"' in rest or rest.count(delimiter) != len(self.layout.values) - 1:
            return None
        groups = found.groups("")
        cells = [tidy(groups[at] or groups[at + 1]) for at in range(0, len(groups), 2)]
        start = cells[0] if cells else tidy(rest[:40].partition(delimiter)[0])
        return (cells, rest.replace(delimiter, "\n")) if start and start[0] not in "#!/" else None

    def _cut(self, line: str) -> tuple[list[str], str] | None:
        layout, lines = self.layout, self.table.lines
        row = Row(lines.number, self.table.split(line))
        if not any(row.cells) or self.table.is_comment(row, layout.width):
            return None
        cells = row.cells + [""] * (layout.width - len(row.cells))
        short = len(row.cells) <= layout.values[-1] and not lines.is_workbook
        if short or any(cells[layout.width :]) or any(cells[at] for at in self.unnamed):
            expected = layout.width - len([at for at in self.unnamed if at > layout.values[-1]])
            raise lines.error(
                f"{len(row.cells)} cells, where the table has {expected} named columns.", row.number
            )
        return [cells[at] for at in self.text_columns], "\n".join(
            [cells[at] for at in layout.values]
        )

    def _values(self, batch: list[str], numbers: list[int], labels: list[str]) -> Array:
        shape = len(batch), len(self.layout.values)
        try:
            text, decimal = "\n".join([*batch, ""]), self.layout.numbers.decimal
            values = _parse_column(text, decimal, self.spellings).reshape(shape)
        except ValueError:
            values = np.array([self._row(*row) for row in zip(batch, numbers, labels, strict=True)])
        values = self.given.masked(self.own.masked(values))
        with np.errstate(over="ignore"):
            values = values.astype(self.spill.dtype, copy=False)
        for row, column in np.argwhere(np.isinf(values)).tolist():
            if self._is_wanted(labels[row], column):
                cause = f"is infinite or too large for {self.spill.dtype}."
                raise self._refusal(batch[row].split("\n")[column], column, numbers[row], cause)
        return values

    def _is_wanted(self, label: str, column: int) -> bool:
        """Return whether a bad cell counts. It does not in a row or column that is left out."""
        if column in self.layout.unwanted:
            self.features_in = "rows"
        elif self.wanted_rows is not None and label not in self.wanted_rows:
            self.features_in = "columns"
        else:
            return not is_defined(label)
        return False

    def _row(self, text: str, number: int, label: str) -> list[float | None]:
        cells = [tidy(cell) for cell in text.split("\n")]
        values = [
            np.nan if self.given.has(one) else self.layout.numbers.parse(one) for one in cells
        ]
        for at in (at for at, value in enumerate(values) if value is None):
            if not self._is_wanted(label, at):
                values[at] = np.nan
                continue
            mark = self.layout.numbers.decimal
            hint = f" (the decimal mark is {mark!r}; see --decimal)" * is_number(cells[at])
            cause = f"is not a number{hint}."
            raise self._refusal(cells[at], at, number, cause)
        return values

    def _refusal(self, cell: str, value: int, number: int, cause: str) -> InputError:
        at = self.layout.values[value]
        column = at + 1 if self.layout.names is None else repr(self.layout.names[at])
        return self.table.lines.error(
            f"{cell[:60]!r} in column {column} {cause} {if_missing(cell)}", number
        )


def _spellings(words: set[str]) -> list[str]:
    """Return the usual ways to write the words. Any other is found when cells are read singly."""
    forms = (str.lower, str.upper, str.title, str.capitalize)
    return sorted({form(word) for word in words for form in forms} | {"NaN"})


def _parse_column(text: str, decimal: str, missing: list[str]) -> Array:
    data = text.encode()
    table = arrow_csv.read_csv(
        pa.py_buffer(data),
        arrow_csv.ReadOptions(column_names=["x"], use_threads=False, block_size=len(data) + 1),
        arrow_csv.ParseOptions(delimiter="\x1f", quote_char=False, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(
            column_types={"x": pa.float64()}, null_values=missing, decimal_point=decimal
        ),
    )
    values: Array = table["x"].to_numpy()
    return values
