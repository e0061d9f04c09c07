"""Groups that test features of their own, because each has filtered its counts apart.

The filter leaves its choice in coordinates, which pass through averaging and pairing.
"""

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.stats import Array

_FILTER = "hdsign_filter"


def noted(x: xr.DataArray, cohort: Cohort, codes: Array, kept: Array) -> xr.DataArray:
    """Return ``x`` with each sample's filter, and what each has ``kept``, (filters, features)."""
    if kept.all():
        return x
    masks = {f"{_FILTER}_{code}": (cohort.feature_dims, own) for code, own in enumerate(kept)}
    return x.assign_coords({_FILTER: (cohort.sample_dim, codes), **masks})


def of(cohort: Cohort, groups: Groups) -> Array | None:
    """Return which features each group tests, (groups, features), or None if each tests all."""
    if _FILTER not in cohort.x.coords:
        return None
    codes, found = (
        cohort.x[_FILTER].values,
        np.zeros((len(groups.rows), *cohort.feature_shape), bool),
    )
    for group, rows in enumerate(groups.rows):
        if len(rows):
            found[group] = cohort.x[f"{_FILTER}_{codes[rows].max()}"].values
    return found
