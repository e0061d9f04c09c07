"""A population for planning, from a user's pilot data."""

from typing import Any, cast

import numpy as np

from hdsign_dask.analysis.request import Request
from hdsign_dask.engine.blocks.cleaning import check_squares
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.reducers import gram
from hdsign_dask.engine.routes.stage import Stage
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.labels import Dim, Dims
from hdsign_dask.stats.options import NanPolicy, Options
from hdsign_dask.stats.theory.pilot import MAX_SAMPLES, from_gram
from hdsign_dask.stats.theory.power import Population


def pilot(
    x: Any,
    *,
    mu: Any = 0.0,
    nan_policy: NanPolicy = "raise",
    sample_dim: Dim | None = None,
    feature_dim: Dims | None = None,
    memory: str | int | None = None,
) -> Population:
    """Estimate from 5 to 2,000 pilot samples which weight suits a cohort, and what it needs.

    The options are those of `sign_test`. The pilot is read once. Its radii and correlation are
    estimated about its own centre, so ``mu`` matters only for ``observed_shift``.

    Returns
    -------
    Population
        For `power`, `sample_size` and `relative_efficiency`.

    Examples
    --------
    >>> import numpy as np, hdsign_dask as hd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(40, 500)) * rng.choice([1, 3], size=(40, 1))
    >>> hd.relative_efficiency(pilot(x), "optimal", "mean") > 2
    True
    """
    options = Options.parse(nan_policy=nan_policy)
    request = Request.of(x, options, mu=mu, sample_dim=sample_dim, feature_dim=feature_dim)
    return pilot_of(request, memory)


def pilot_of(request: Request, memory: str | int | None) -> Population:
    cohort, (rows, *others) = request.cohort, request.groups.rows
    if others or request.shape(1)[0] > 1:
        dims = listing([*cohort.kept_dims, *request.groups.labels])
        raise InputError(f"A pilot is one matrix. Select one label of {dims} (.sel, --sel).")
    if request.options.has_gaps:
        raise InputError("A pilot cannot take nan_policy 'omit_values'; use 'omit_features'.")
    if len(rows) > MAX_SAMPLES:
        raise InputError(
            f"A pilot has at most {MAX_SAMPLES:,} samples, not {len(rows):,}. Take a random part."
        )
    problem, graph = request.problem(), Graph()
    (one,) = make_plan(problem, Resources.find(memory), route="wide").passes
    if one.route != "wide":
        raise InputError(f"The inner products of {len(rows):,} samples do not fit. Raise memory.")
    with request.naming_faults():
        sums = Stage(graph, problem, one, one.slice_boxes[0]).sweep(gram.block, None)
        (total,) = graph.compute(cast(Ref, sums)).values()
        check_squares(total.matrix.diagonal()[None], [0], rows)
    if total.counts.used == 0:
        raise InputError("There are no features left: every one has a missing value.")
    used = np.flatnonzero(~np.isnan(total.matrix.diagonal()))
    return from_gram(total.matrix[np.ix_(used, used)], total.counts.used)
