"""Stream a matrix from Parquet."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from hdsign_dask.errors import InputError, unknown
from hdsign_dask.io.declarations import CATEGORY, declared
from hdsign_dask.io.files.locations import Location, local_path
from hdsign_dask.io.labels import coordinate_name
from hdsign_dask.io.matrices.binary import reading_as, spill_for
from hdsign_dask.io.matrices.spill import BLOCK_BYTES, Axis, Matrix
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.io.read_options import Reading, require_orientation
from hdsign_dask.io.text.cells import is_missing, is_number
from hdsign_dask.io.text.headers import ID_NAME, are_sample_ids, warn_of_annotations
from hdsign_dask.io.text.sample_sheet import as_coordinates, storable
from hdsign_dask.stats import Array


def read_parquet(source: Location, reading: Reading, scratch: Path) -> Matrix:
    require_orientation(reading, source)
    with (
        reading_as(source, "Parquet"),
        parquet.ParquetFile(local_path(source), pre_buffer=False) as file,
    ):
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        label, others, values = _parquet_columns(file, reading, source)
        spill = spill_for(
            scratch,
            np.result_type(*{_numpy_type(schema.field(name).type) or float for name in values}),
            reading,
        )
        if n_rows == 0:
            raise InputError(f"{os.fspath(source)} has no rows.")
        # Each open column holds a page and a dictionary, so few are read side by side.
        width = max(32, BLOCK_BYTES // (8 * n_rows))
        for start in range(0, len(values), width):
            row = 0
            for batch in file.iter_batches(
                BLOCK_BYTES // (8 * width) + 1, columns=values[start : start + width]
            ):
                columns = [_numbers(column, reading.missing) for column in batch.columns]
                spill.write(np.array(columns).T, row, start)
                row += batch.num_rows
            _check_lengths([row], n_rows, source)
            reading.progress("Reading", min(start + width, len(values)), len(values))
        read = {name: file.read([name])[name].to_pandas() for name in (label, *others) if name}
        texts = {name: storable(column) for name, column in read.items()}
        _check_lengths(map(len, texts.values()), n_rows, source)
    labels = texts.pop(label) if label else None
    # Pandas stores an index that is a range without a column.
    counted = [one for one in _index_of(schema) if isinstance(one, dict)]
    if counted and reading.row_labels is not False and reading.label_column is None:
        name, *span = (counted[0][key] for key in ("name", "start", "stop", "step"))
        if len(range(*span)) == n_rows and (name or (span != [0, n_rows, 1] and not label)):
            texts |= {label: labels} if label and labels is not None else {}
            labels = np.arange(*span)
    notes = {
        coordinate_name(name): declared(read[name].dtype) or {CATEGORY: 1}
        for name in _categories(schema) & texts.keys()
    }
    rows = Axis(labels, as_coordinates(texts), notes=notes)
    return Matrix(spill, rows, Axis(np.array(values, object)))


def _check_lengths(lengths: Iterable[int], n_rows: int, source: Location) -> None:
    """Refuse a column that has lost rows. Arrow notices that only if it reads all at once."""
    for length in lengths:
        if length != n_rows:
            raise InputError(
                f"{os.fspath(source)} is damaged: a column has {length} of its {n_rows} rows."
            )


def _numbers(column: Any, missing: MissingCodes) -> Array:
    """Return a column as floats, if it has numbers, or text of numbers and ``missing`` words."""
    if _numpy_type(column.type) is None:
        cells = storable(column.to_pandas()).tolist()
        return np.array([np.nan if is_missing(c) or missing.has(c) else c for c in cells], float)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _index_of(schema: pa.Schema) -> list[Any]:
    return list((schema.pandas_metadata or {}).get("index_columns", []))


def _categories(schema: pa.Schema) -> set[str]:
    """Return the columns that pandas saved as categories. Parquet gives numbers back plain."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {one.get("field_name") for one in columns if one.get("pandas_type") == "categorical"}


def _numpy_type(kind: pa.DataType) -> Any:
    """Return the NumPy type of a Parquet column of numbers, or None."""
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.float64
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    return kind.to_pandas_dtype() if numeric else None


def _words_in(file: parquet.ParquetFile, name: str, missing: MissingCodes) -> list[str] | None:
    """Return some cells of a text column, or None if only its ``missing`` words make it text."""
    cells = [str(one) for one in dict.fromkeys(storable(file.read([name])[name].to_pandas()))]
    others = [one for one in cells if not missing.has(one)]
    are_numbers = all(is_number(one) or is_missing(one) for one in others)
    return None if are_numbers and len(others) < len(cells) else cells[:200]


def _names_samples(file: parquet.ParquetFile, name: str, reading: Reading) -> bool:
    """Return whether a column of whole numbers holds the IDs of the sheet."""
    if not (reading.known_samples and pa.types.is_integer(file.schema_arrow.field(name).type)):
        return False
    cells = [str(one) for one in file.read([name])[name][:1000].to_pylist()]
    return are_sample_ids(name, cells, reading)


def _parquet_columns(
    file: parquet.ParquetFile, reading: Reading, source: Location
) -> tuple[str | None, list[str], list[str]]:
    """Return the column of labels, the annotations and the values."""
    schema = file.schema_arrow
    names = schema.names
    if len(set(names)) < len(names):
        raise InputError(f"{os.fspath(source)} has several columns of one name.")
    for name in reading.annotations:
        if name not in names:
            raise unknown("annotation column", name, names)
    if reading.label_column not in (None, *names):
        raise unknown("label column", reading.label_column, names)
    index = [name for name in _index_of(schema) if isinstance(name, str)]
    texts = {
        field.name: cells
        for field in schema
        if _numpy_type(field.type) is None
        and (cells := _words_in(file, field.name, reading.missing)) is not None
    }
    is_id = ID_NAME.fullmatch(names[0]) or _names_samples(file, names[0], reading)
    first = names[:1] if reading.row_labels or is_id else []
    label = None if reading.row_labels is False else next(iter([*index, *first, *texts]), None)
    label = reading.label_column or label
    named = {*reading.annotations, *reading.known_columns, *index}
    coded = sorted(_categories(schema) & {*names} - texts.keys())  # Unless most are, as genotypes.
    texts |= {name: [] for name in coded if 2 * len(coded) < len(names) - len(texts)}
    guessed = [name for name in texts if name != label and name not in named]
    if guessed:
        warn_of_annotations(os.fspath(source), guessed, {name: texts[name] for name in guessed})
    others = {*named, *guessed} - {label}
    values = [name for name in names if name != label and name not in others]
    if not values:
        raise InputError(f"{os.fspath(source)} has no column of numbers.")
    return label, [name for name in names if name in others], values
