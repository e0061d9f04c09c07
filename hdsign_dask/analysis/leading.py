"""The few features that contribute most to each test."""

from collections.abc import Hashable
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from hdsign_dask.analysis.analysis import Request
from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.contributions import contributions_of
from hdsign_dask.io.labels import plain
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options

Leading = list[tuple[str, float]]
"""Features and their contributions, the largest first."""


def leading_features(
    request: Request, result: xr.Dataset, count: int, memory: str | int | None
) -> list[Leading]:
    """For each test of a `sign_test` result, in the order of its rows."""
    options = request.options
    shares = contributions_of(with_plain_weights(request), memory)["contribution"].data
    n_axes = len(request.cohort.feature_dims)
    values, places = _largest(shares, n_axes, count)
    values, places = (one.reshape(-1, len(options.weights), one.shape[-1]) for one in (values, places))
    best = result["best_weight"].values.ravel() if "best_weight" in result else None
    found = []
    for row, (test, label) in enumerate(np.ndindex(len(values), len(options.labels))):
        members = options.members[label]
        winner = next((one for one in members if best is not None and one.name == best[row]), members[0])
        at = test, options.weights.index(winner)
        found.append(named(request.cohort, places[at], values[at]))
    return found


def with_plain_weights(request: Request) -> Request:
    """The request for each plain weight. Scales fitted pair by pair give way to ``diagonal``."""
    weights = request.options.weights
    options: Options = replace(
        request.options,
        labels=tuple(str(at) for at in range(len(weights))),
        members=tuple((weight,) for weight in weights),
        scale="none" if request.options.scale == "none" else "diagonal",
    )
    return replace(request, options=options, weight_dim=True)


def named(cohort: Cohort, features: Array, values: Array) -> Leading:
    """Put labels on flat feature positions."""
    features, values = features[np.isfinite(values)], values[np.isfinite(values)]
    labels: dict[Hashable, Array] = {
        dim: plain(cohort.x[dim].variable[at].values) if dim in cohort.x.coords else at
        for dim, at in zip(cohort.feature_dims, np.unravel_index(features, cohort.feature_shape), strict=True)
    }
    if len(labels) == 1:
        names = [str(label) for label in labels[cohort.feature_dims[0]]]
    else:
        names = [" ".join(f"{dim}={own[at]}" for dim, own in labels.items()) for at in range(len(values))]
    return list(zip(names, values.tolist(), strict=True))


def _largest(shares: da.Array, n_axes: int, count: int) -> tuple[Array, Array]:
    """The ``count`` largest over the last axes and their flat positions, without gathering all."""
    flat = shares.reshape(*shares.shape[:-n_axes], -1) if n_axes > 1 else shares
    flat, count = da.where(da.isnan(flat), -np.inf, flat), min(count, flat.shape[-1])
    values, places = da.compute(da.topk(flat, count), da.argtopk(flat, count))
    return values, places
