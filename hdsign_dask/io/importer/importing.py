"""Turn a user's file into a cohort store."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.files.locks import locked
from hdsign_dask.io.files.publish import check_target, drafts_of, published, remove, scratch_beside
from hdsign_dask.io.importer.appending import Existing
from hdsign_dask.io.importer.arranging import Arranged, arrange
from hdsign_dask.io.matrices.anndata_matrix import read_anndata
from hdsign_dask.io.matrices.long_table import read_long
from hdsign_dask.io.matrices.npy import read_npy
from hdsign_dask.io.matrices.parquet import read_parquet
from hdsign_dask.io.matrices.spill import BLOCK_BYTES, Matrix
from hdsign_dask.io.matrices.text_matrix import read_text_matrix
from hdsign_dask.io.matrices.xarray_matrix import read_labelled
from hdsign_dask.io.read_options import Decimal, Dtype, Duplicates, Orientation, Reading
from hdsign_dask.io.store.writer import DIMS, CohortWriter, is_cohort
from hdsign_dask.io.text.feature_table import FeatureTable
from hdsign_dask.io.text.sample_sheet import Sheet

_READERS: dict[str, Callable[[Location, Reading, Path], Matrix]] = {
    "text": read_text_matrix,
    "xlsx": read_text_matrix,
    "npy": read_npy,
    "parquet": read_parquet,
    "anndata": read_anndata,
    "netcdf": partial(read_labelled, is_zarr=False),
    "zarr": partial(read_labelled, is_zarr=True),
}


def import_cohort(
    source: Location,
    store: Location,
    *,
    features_in: Orientation | None = None,
    samples: Any = None,
    var: str | None = None,
    sample_dim: str | None = None,
    feature_dim: str | Sequence[str] | None = None,
    duplicates: Duplicates = "error",
    drop_unmatched: bool = False,
    annotations: Sequence[str] = (),
    header: bool | None = None,
    row_labels: bool | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    dtype: Dtype | None = None,
    features: Any = None,
    id_column: str | None = None,
    label_column: str | None = None,
    long: Sequence[str] | None = None,
    na_values: str | float | Sequence[str | float] = (),
    samples_na_values: str | float | Sequence[str | float] = (),
    append: bool = False,
    overwrite: bool = False,
) -> Path:
    """Stream a matrix, in bounded memory, into a store that appears whole or not at all.

    Parameters
    ----------
    source : path
        CSV or TSV (gzipped too), GCT, xlsx, Parquet, ``.npy``, NetCDF, AnnData or Zarr.
    store : path
        The Zarr store to write, with dims ``sample`` and ``feature``.
    features_in : {"rows", "columns"}
        Needed unless the format, the sample sheet or the store appended to tells.
    samples : path or DataFrame
        A sample sheet, joined by ID. Its columns become coordinates.
    var : str
        The variable of a NetCDF file or store, the layer of AnnData, or the sheet of a workbook.
    sample_dim, feature_dim : str
        For NetCDF and Zarr, as in `sign_test`.
    duplicates : {"error", "first", "mean", "sum"}
        What to do with features that share a label.
    drop_unmatched : bool
        Leave out samples that the sheet lacks. On appending, leave out features that the store
        lacks, and give the new samples missing values for those that the file lacks.
    annotations : list of str
        Columns that describe the rows. Text columns and those of count tables are found unaided.
    header, row_labels : bool
        Whether the first row and the first column are labels, where that cannot be told.
    encoding, decimal : str
        The code page and the decimal mark of text, where they cannot be told.
    dtype : {"float32", "float64"}
        By default float64 for text, and else the smaller one that holds the values exactly.
    features : path or DataFrame
        A table of the features, joined by ID. Its columns become coordinates.
    id_column, label_column : str
        The column of the sheet that names the samples, and that of a table that labels its rows.
    long : list of str
        For a text table with a row for each value: its columns of the feature, sample and value.
    na_values, samples_na_values : word, number or list
        Further codes that mean "missing" in the matrix, and in what describes the samples. They
        are apart because a 0 that is missing in the matrix may be a real day 0 in the sheet.
    append : bool
        Add the samples to an existing cohort, aligned by feature label.
    overwrite : bool
        Replace a cohort store that is already there.

    Returns
    -------
    pathlib.Path
        The store.

    Examples
    --------
    >>> import tempfile, pathlib, hdsign_dask as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "levels.csv")
    ...     _ = table.write_text("gene,a,b,c\\nTP53,1.5,2,3\\nMX1,4,NA,6\\n")
    ...     store = import_cohort(table, f"{folder}/cohort.zarr", features_in="rows")
    ...     hd.open_cohort(store).sel(feature="TP53").values.tolist()
    [1.5, 2.0, 3.0]
    """
    annotations = [annotations] if isinstance(annotations, str) else annotations
    reading = Reading(
        features_in=features_in,
        samples=samples,
        var=var,
        sample_dim=sample_dim,
        feature_dim=feature_dim,
        duplicates=duplicates,
        drop_unmatched=drop_unmatched,
        annotations=annotations,
        header=header,
        row_labels=row_labels,
        encoding=encoding,
        decimal=decimal,
        dtype=dtype,
        features=features,
        id_column=id_column,
        label_column=label_column,
        long=long,
        na_values=na_values,
        samples_na_values=samples_na_values,
    )
    return convert(source, store, reading, append=append, overwrite=overwrite)


def convert(
    source: Location,
    store: Location,
    reading: Reading,
    *,
    append: bool = False,
    overwrite: bool = False,
) -> Path:
    if append and overwrite:
        raise InputError("Give either append or overwrite, not both.")
    read = read_long if reading.long else _READERS[detect_format(source)]
    inputs = [
        one
        for one in (source, reading.samples, reading.features)
        if isinstance(one, str | os.PathLike)
    ]
    target = check_target(store, overwrite or append, is_cohort, inputs)
    if append and not is_cohort(target):
        raise InputError(
            f"There is no cohort at {store} to append to. Import without --append first."
        )
    sheet = None if reading.samples is None else Sheet(reading.samples, reading, source)
    reading = replace(reading, known_samples=set(sheet.ids() if sheet else ()))
    table = None if reading.features is None else FeatureTable(reading.features, reading, source)
    if table is not None:
        reading = replace(reading, known_features=[*reading.known_features, *table.ids()])
    with locked(target.with_name(f".{target.name}.lock"), str(store)) as still_locked:
        for left_over in drafts_of(target):
            remove(left_over)
        old = Existing(target) if append else None
        if old is not None:
            reading = replace(reading, known_features=old.labels["feature"])
        with published(target) as draft, scratch_beside(target) as spill:
            matrix = read(source, reading, spill)
            new = arrange(
                matrix, reading, sheet, source, () if old is None else old.labels["sample"]
            )
            cohort = new if old is None else old.followed_by(new, reading)
            if table is not None:
                cohort.coords["feature"] |= table.coordinates(cohort.coords["feature"]["feature"])
            _write(draft, cohort, reading, old)
            still_locked()
    return target


def _write(draft: Path, cohort: Arranged, reading: Reading, old: Existing | None) -> None:
    shape = len(cohort.coords["sample"]["sample"]), len(cohort.coords["feature"]["feature"])
    writer = CohortWriter(draft, shape, cohort.dtype, attrs=None if old is None else old.attrs)
    taken: set[str] = set()
    for dim in DIMS:
        for name, values in cohort.coords[dim].items():
            notes = cohort.notes.get(dim, {}).get(name)
            writer.coordinate(f"{dim}_{name}" if name in taken else name, dim, values, notes)
            taken.add(name)
    edges = grid.regular_edges(shape, writer.data.chunks)
    boxes = grid.boxes(
        grid.cut(edges, 2 * BLOCK_BYTES // cohort.dtype.itemsize, shape[0] * shape[1])
    )

    def write(box: grid.Box) -> None:
        writer.data[grid.index(box)] = cohort.read(*box)

    pool = ThreadPoolExecutor(2)
    try:
        for done, _ in enumerate(pool.map(write, boxes), start=1):
            reading.progress("Writing", done, len(boxes))
    finally:
        pool.shutdown(cancel_futures=True)
    writer.close()
