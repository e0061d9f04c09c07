"""The hits of a result, and how they changed since the last run."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.tables import MEANINGS
from hdsign_dask.io.labels import as_text
from hdsign_dask.io.results import as_frame
from hdsign_dask.stats.results import SHIFTS

_EFFECTS = (*SHIFTS, "r_squared")
_FEWEST_TO_STAND_OUT = 10


def read_result(run: Path, name: str) -> xr.Dataset | None:
    path = run / "results" / f"{name}.zarr"
    if not path.exists():
        return None
    result = xr.load_dataset(path, engine="zarr", consolidated=False, decode_timedelta=False)
    texts = {
        key: one.astype(object) for key, one in result.variables.items() if one.dtype.kind == "T"
    }
    # Zarr gives the arrays in the order in which their reads end, which varies from run to run.
    labels = sorted(result.coords, key=str)
    values = [name for name in MEANINGS if name in result.data_vars]
    return result.assign(texts)[[*labels, *values]].drop_encoding()


def deciding_pvalue(result: xr.Dataset) -> str:
    return "pvalue_adjusted" if "pvalue_adjusted" in result else "pvalue"


def label_dims(result: xr.Dataset) -> list[str]:
    """Return the dims that tell one test from another, the set first."""
    return sorted(map(str, result["status"].dims), key=lambda dim: dim != "set")


def row_labels(result: xr.Dataset) -> pd.Series:
    """Return a text for each row that names its test, and stays the same from run to run."""
    frame = as_frame(result)
    dims = label_dims(result)
    parts = [
        frame[dim].map(as_text) if dim == "set" else f"{dim} " + frame[dim].map(as_text)
        for dim in dims
    ]
    if not parts:
        return pd.Series(["all features"])
    return parts[0].str.cat(parts[1:], sep=", ") if len(parts) > 1 else parts[0]


def table(result: xr.Dataset, alpha: float) -> pd.DataFrame:
    """Return the rows by their flat position, the strongest first, with ``hit`` and ``direction``.

    Ties in p go by effect. A hit is mixed if its interval holds 0. A hit without an interval has no
    direction.
    """
    columns = {
        name: result[name].values.ravel()
        for name in result.data_vars
        if result[name].dims == result["status"].dims
    }
    rows = pd.DataFrame(columns).reindex(columns=list(dict.fromkeys([*columns, *_EFFECTS])))
    low, high = rows["mean_shift_low"], rows["mean_shift_high"]
    rows["hit"] = rows[deciding_pvalue(result)] <= alpha
    rows["direction"] = np.select(
        [~rows["hit"], low > 0, high < 0, low <= high], ["", "up", "down", "mixed"], "hit"
    )
    keys = -rows["r_squared"], -rows["mean_shift"].abs(), rows["pvalue"], ~rows["hit"]
    return rows.iloc[np.lexsort(keys)]


def remarks(result: xr.Dataset, alpha: float) -> list[str]:
    """Return what a reader of a result should know: a trend's unit, and a screen's background."""
    unit = result.attrs.get("shift_unit")
    found = [f"mean_shift is a change {unit}."] if unit else []
    is_tested = result["pvalue"].notnull().values
    n_hits, n_tests = int((result[deciding_pvalue(result)] <= alpha).sum()), int(is_tested.sum())
    if "n_background" in result and n_tests:
        sizes = result["n_background"].values[is_tested]
        span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
        found.append(f"Each set is measured against a background of {span} features.")
    elif min(result.sizes.get("set", 0), n_tests) >= _FEWEST_TO_STAND_OUT and 2 * n_hits > n_tests:
        found.append(
            f"Most sets are hits ({n_hits / n_tests:.0%} of the tests), as when nearly every "
            "feature has moved a little. To ask which sets moved more than the rest, use "
            "competitive (--competitive)."
        )
    return found


def changes(
    now: xr.Dataset, before: xr.Dataset | None, alpha: float, alpha_before: float
) -> pd.DataFrame:
    """Return a row for each hit that was gained or lost."""

    def pvalues(result: xr.Dataset | None) -> pd.Series:
        if result is None:
            return pd.Series(dtype=float)
        series = pd.Series(
            result[deciding_pvalue(result)].values.ravel(), row_labels(result).to_numpy()
        )
        return series[~series.index.duplicated()]

    table = pd.DataFrame({"pvalue_before": pvalues(before), "pvalue_now": pvalues(now)})
    was, is_now = table["pvalue_before"] <= alpha_before, table["pvalue_now"] <= alpha
    table.insert(0, "change", is_now.map({True: "gained", False: "lost"}))
    table = table[was != is_now].sort_values(["change", "pvalue_now"])
    return table.rename_axis("test").reset_index()
