"""What a report shows beyond the result, which takes further reads of the strongest rows."""

from typing import Any

import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.leading import explain
from hdsign_dask.analysis.report import hits
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError, warn

_ROWS_EXPLAINED, _LEADING_FEATURES = 200, 4


def notes(
    analysis: Analysis, result: xr.Dataset, alpha: float, resources: Resources
) -> dict[str, Any]:
    """Return the leading features of the hits, and the samples of the first row, as JSON can hold
    them.
    """
    table = hits.table(result, alpha).head(
        1 if "leading_up" in result.data_vars else _ROWS_EXPLAINED
    )
    rows = table.index[table["hit"] | (table.index == table.index[0])].tolist()
    try:
        found = explain(analysis, result, rows, _LEADING_FEATURES, resources)
    except InputError as error:
        warn(f"The report has no leading features and no samples. {error}")
        found = {}
    samples = found[rows[0]].samples if rows[0] in found else None
    return {
        "leading": {str(row): one.features for row, one in found.items()},
        "samples": samples and samples | {"row": rows[0]},
    }
