"""Write a result in the format that its name asks for, whole or not at all."""

import json
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.errors import InputError, listing, need_extra, warn
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.files.publish import check_target, published
from hdsign_dask.io.store.writer import has_attribute, quiet_consolidation

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r"[\"'#\r\n]")
_ROWS_AT_A_TIME = 50_000


def as_frame(result: xr.Dataset) -> pd.DataFrame:
    """Return a table with a row for each test, and its labels in the first columns."""
    dims = result["status"].dims
    frame = (
        result.to_dataframe(dims).reset_index()
        if dims
        else result.expand_dims("_").to_dataframe().reset_index(drop=True)
    )
    labels = [name for name in result.coords if name not in dims]
    frame = frame[[*dims, *labels, *result.data_vars]]
    frame.attrs = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in result.attrs.items()
    }
    return frame


def as_records(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return an object for each test, as JSON can hold it."""
    return [
        {str(k): jsonable(v) for k, v in row.items()}
        for row in _with_attributes(as_frame(result)).to_dict("records")
    ]


def jsonable(value: object) -> str | float | None:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _with_attributes(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with columns that say what was adjusted for and over, and a trend's unit.

    Formats without attributes have no other place for that.
    """
    if "covariates" in frame.attrs:
        frame = frame.copy(deep=False)  # Its place was released, so later columns follow it.
        place = list(frame).index("comparison") + 1
        frame.insert(place, "adjusted_for", frame.attrs["covariates"])
    if "shift_unit" in frame.attrs:
        frame = frame.assign(shift_unit=frame.attrs["shift_unit"])
    if "adjust" not in frame.attrs:
        return frame
    how = frame.attrs["adjust"]
    words = how if how == "none" else f"{how} over {frame.attrs['adjust_family']}"
    # Scripts cut columns by position, so this one keeps its place after the status.
    first = frame.loc[:, :"status"].assign(adjustment=words)
    return first.join(frame.drop(columns=first.columns, errors="ignore"))


def write_table(frame: pd.DataFrame, path: Path, delimiter: str = ",") -> None:
    """Write a text table that loads whole in R and pandas, and in which no cell is a formula.

    Text that a spreadsheet would run gets an apostrophe before it. R takes an apostrophe for a
    quote and # for a comment, so a cell with either is quoted too.
    """
    changed = dict[str, None]()

    def as_cell(value: Any) -> str:
        text = str(value)
        if isinstance(value, str) and _FORMULA.match(text):
            changed[text], text = None, f"'{text}"
        is_plain = delimiter not in text and not _NEEDS_QUOTES.search(text)
        return text if is_plain else '"' + text.replace('"', '""') + '"'

    def cells(column: "pd.Series[Any]") -> list[str]:
        texts = column.map(as_cell) if column.dtype.kind == "O" else column.astype(str)
        return list(texts.where(column.notna(), "").tolist())

    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(delimiter.join(map(as_cell, frame.columns)) + "\n")
        for start in range(0, len(frame), _ROWS_AT_A_TIME):
            columns = (cells(one) for _, one in frame[start : start + _ROWS_AT_A_TIME].items())
            file.writelines(delimiter.join(row) + "\n" for row in zip(*columns, strict=True))
    if changed:
        warn(
            f"In the text table, {listing(changed, 4)} got an apostrophe in front, so that no "
            "spreadsheet runs them as formulas. Parquet, JSON and Zarr keep labels as they are."
        )


def _zarr(result: xr.Dataset, path: Path) -> None:
    names = pd.Index(map(str, result.variables))
    alike = names[names.str.casefold().duplicated(keep=False)]
    if len(alike) and _ignores_case(path):
        raise InputError(
            f"This disk ignores case, so Zarr cannot hold {listing(alike)}. Rename one."
        )
    with quiet_consolidation():
        result.to_zarr(path, mode="w-", zarr_format=3)


def _ignores_case(unused: Path) -> bool:
    unused.touch()
    try:
        return unused.with_name(unused.name.swapcase()).exists()
    finally:
        unused.unlink()


def _json(result: xr.Dataset, path: Path) -> None:
    path.write_text(json.dumps(as_records(result), indent=1), encoding="utf-8")


def _netcdf(result: xr.Dataset, path: Path) -> None:
    result.to_netcdf(path, engine="h5netcdf")


WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".csv": lambda result, path: write_table(_with_attributes(as_frame(result)), path),
    ".tsv": lambda result, path: write_table(_with_attributes(as_frame(result)), path, "\t"),
    ".json": _json,
    ".parquet": lambda result, path: as_frame(result).to_parquet(path, index=False),
    ".zarr": _zarr,
    ".nc": _netcdf,
    ".netcdf": _netcdf,
}


def check_output(output: Location, overwrite: bool, inputs: Iterable[Location | None] = ()) -> Path:
    """Return the output's path, or refuse it.

    Only a result file is replaced without ``overwrite``.
    """
    suffix = Path(output).suffix.lower()
    if suffix not in WRITERS:
        raise InputError(f"Cannot tell the format of {output}. End its name in {listing(WRITERS)}.")
    if WRITERS[suffix] is _netcdf:
        need_extra("h5netcdf", "netcdf", "Writing NetCDF")

    def replaceable(path: Path) -> bool:
        return has_attribute(path, "hdsign_version") if suffix == ".zarr" else path.is_file()

    return check_target(
        output, overwrite or _is_result_file(Path(output).expanduser()), replaceable, inputs
    )


def _is_result_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(100_000)
        file.seek(max(0, path.stat().st_size - 100_000))
        return b"effective_samples" in start + file.read()


def write_result(result: xr.Dataset, path: Path, suffix: str) -> None:
    with published(path) as draft:
        WRITERS[suffix.lower()](result, draft)
