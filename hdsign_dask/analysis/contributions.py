"""Which features and samples drive a result."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hdsign_dask.analysis import tables
from hdsign_dask.analysis.analysis import unless_fault
from hdsign_dask.analysis.cohort import Namer
from hdsign_dask.analysis.materialising import materialised
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.analysis.request import Request
from hdsign_dask.engine.planning.planner import plan_per_feature
from hdsign_dask.engine.routes.contributions import all_contributions
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError
from hdsign_dask.io.labels import Dim, Dims
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import (
    NanPolicy,
    Options,
    Scale,
)
from hdsign_dask.stats.weights import WeightLike

_NAMES = {"contribution", "shift", "radius", "sample_weight", "weight"}


def contributions(
    x: Any,
    *,
    mu: Any = 0.0,
    compare: Any = None,
    reference: Any = None,
    covariates: Any = None,
    categorical: str | Sequence[str] | None = None,
    continuous: str | Sequence[str] | None = None,
    unit: Any = None,
    weight: WeightLike | Sequence[WeightLike] = "optimal",
    scale: Scale = "none",
    feature_weights: Any = None,
    nan_policy: NanPolicy = "raise",
    sample_dim: Dim | None = None,
    feature_dim: Dims | None = None,
    by: Any = None,
    memory: str | int | None = None,
) -> xr.Dataset:
    """Return each feature's share of the statistic, and each sample's radius and weight.

    With v_i = K(r_i) u_i, feature f contributes ((Σ_i v_if)² - Σ_i v_if²) / (n(n-1)). The shares
    add up to the ``statistic`` of `sign_test`, whose options these are. They are negative for
    features that moved less than chance would have it, and 0 for features left out. With
    ``compare`` they add up likewise, and radii are distances from the fit on the covariates.

    Returns
    -------
    xarray.Dataset
        Dask-backed: ``contribution`` and ``shift`` along the feature dims, and ``radius`` and
        ``sample_weight`` along the samples (NaN for those omitted). ``shift`` is the feature's
        mean, or its coefficient under ``compare``, with the test's weights, which pull it towards
        0. It is NaN for a feature left out, and for three or more groups.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(1).standard_t(3, size=(30, 100))
    >>> x[:, 7] += 3
    >>> int(contributions(x).contribution.compute().argmax("feature"))
    7
    """
    options = Options.parse(
        weight=weight,
        scale=scale,
        nan_policy=nan_policy,
    )
    request = Request.of(
        x,
        options,
        mu=mu,
        compare=compare,
        reference=reference,
        covariates=covariates,
        categorical=categorical,
        continuous=continuous,
        unit=unit,
        feature_weights=feature_weights,
        sample_dim=sample_dim,
        feature_dim=feature_dim,
        by=by,
    )
    cohort, options = request.cohort, request.options
    if "adaptive" in options.labels:
        raise InputError("Contributions belong to one weight: give the result's best_weight.")
    if options.fits_pairs:
        raise InputError(
            f"Under scale {options.scale!r} a sample has no one radius; use 'diagonal'."
        )
    resources = Resources.find(memory)
    if options.fits_scales and not cohort.source().repeats:
        request = replace(request, cohort=materialised(cohort, resources))
    plan = plan_per_feature(request.problem(), resources)
    with request.naming_faults():
        graph = Graph(lazy=not options.fits_scales)
        features, samples = all_contributions(graph, plan, partial(unless_fault, Namer(cohort)))

    frame = request.frame(_NAMES)
    kept = list(frame.sizes)[: len(cohort.kept_dims)]
    columns = [members[0] for members in options.member_columns]
    weights: Any = columns if options.lists_weights else columns[0]
    everything = (slice(None),) * len(kept)
    by_feature = features[(*everything, slice(None), slice(None), weights)]
    shares, shifts = (
        _by_group(by_feature[(*everything, slice(None), at)], len(kept), request.groups)
        for at in (0, 1)
    )
    own: dict[Hashable, xr.Variable] = {
        name: tables.bare(coord.variable) if name in cohort.x.indexes else coord.variable
        for name, coord in cohort.x.coords.items()
        if coord.dims
        and not set(coord.dims) & set(cohort.kept_dims)
        and name not in {*frame.coords, *_NAMES}
    }
    per_weight = [*kept, *["weight"] * options.lists_weights, cohort.sample_dim]
    data = {
        "contribution": ([*frame.sizes, *cohort.feature_dims], shares),
        "radius": ([*kept, cohort.sample_dim], samples[..., 0, :]),
        "sample_weight": (per_weight, samples[..., np.add(weights, 1), :]),
        "shift": ([*frame.sizes, *cohort.feature_dims], shifts),
    }
    return xr.Dataset(data, frame.coords | own, request.attributes()).drop_encoding()


def _by_group(values: da.Array, axis: int, groups: Groups) -> da.Array:
    """Return the values with an axis for each coordinate of ``by`` in the place of ``axis``."""
    own = [len(labels) for labels in groups.labels.values()]

    def split(block: Array) -> Array:
        return block.reshape(*block.shape[:axis], *own, *block.shape[axis + 1 :])

    if len(own) < 2:
        return values if own else values[(*[slice(None)] * axis, 0)]
    chunks = *values.chunks[:axis], *((size,) for size in own), *values.chunks[axis + 1 :]
    new = range(axis + 1, axis + len(own))
    found: da.Array = values.map_blocks(split, chunks=chunks, new_axis=list(new), dtype=float)
    return found
