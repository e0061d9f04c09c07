"""What a report shows beyond the result, which takes further reads of the strongest rows."""

import math
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.leading import explain, shifts_of_row
from hdsign_dask.analysis.report import hits, maps
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import as_text, coords_along
from hdsign_dask.io.results import jsonable

_ROWS_EXPLAINED, _LEADING_FEATURES = 200, 4
_MOST_CELLS = 5_000_000


def notes(
    analysis: Analysis, result: xr.Dataset, alpha: float, resources: Resources
) -> dict[str, Any]:
    """Return the leading features of the hits, and the samples and the map of the first row.

    They are in a form that JSON can hold.
    """
    table = hits.table(result, alpha).head(
        1 if "leading_up" in result.data_vars else _ROWS_EXPLAINED
    )
    rows = table.index[table["hit"] | (table.index == table.index[0])].tolist()
    try:
        found = explain(analysis, result, rows, _LEADING_FEATURES, resources)
        shifts = _map(analysis, result, rows[0], resources) if rows[0] in found else None
    except InputError as error:
        warn(f"The report has no leading features and no samples. {error}")
        found, shifts = {}, None
    samples = found[rows[0]].samples if rows[0] in found else None
    return {
        "leading": {str(row): one.features for row, one in found.items()},
        "samples": samples and samples | {"row": rows[0]},
        "map": shifts,
    }


def _map(
    analysis: Analysis, result: xr.Dataset, row: int, resources: Resources
) -> dict[str, Any] | None:
    """Return the shift of each cell for the slice and group of a row, if features are places."""
    cohort = analysis.request.cohort
    coords = coords_along(cohort.x, cohort.feature_dims)
    names = maps.places(coords)
    if (
        not names
        or math.prod(cohort.feature_shape) > _MOST_CELLS
        or result["mean_shift"].isnull().all()
    ):
        return None
    shifts = xr.DataArray(shifts_of_row(analysis, row, resources), dims=cohort.feature_dims)
    shifts = shifts.assign_coords({name: coords[name].variable for name in names})
    others = maps.other_dims(shifts)
    field = maps.Field.of(shifts.mean(others)).thinned()
    at = zip(result["status"].dims, np.unravel_index(row, result["status"].shape), strict=True)
    words = [f"{dim} {as_text(result[dim].values[one])}" for dim, one in at if dim != "set"]
    words += [f"the mean over {listing(others)}"] * bool(others)
    flat = {name: list(map(jsonable, one.tolist())) for name, one in field._asdict().items()}
    return flat | {"of": ", ".join(words)}
