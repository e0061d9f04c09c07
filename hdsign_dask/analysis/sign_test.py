"""One test of all features."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis import tables
from hdsign_dask.analysis.analysis import Analysis, Place
from hdsign_dask.analysis.cohort import Namer
from hdsign_dask.analysis.request import Request
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.errors import InputError
from hdsign_dask.io.labels import Dim, Dims
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import MIN_UNITS
from hdsign_dask.stats.models import min_samples
from hdsign_dask.stats.options import (
    Alternative,
    Calibration,
    Contrasts,
    NanPolicy,
    Options,
    Precision,
    RandomState,
    Scale,
)
from hdsign_dask.stats.results import Results, Status
from hdsign_dask.stats.weights import WeightLike


def sign_test(
    x: Any,
    *,
    mu: Any = 0.0,
    compare: Any = None,
    reference: Any = None,
    covariates: Any = None,
    categorical: str | Sequence[str] | None = None,
    continuous: str | Sequence[str] | None = None,
    contrasts: Contrasts | None = None,
    unit: Any = None,
    alternative: Alternative = "dense",
    leading: int = 0,
    weight: WeightLike | Sequence[WeightLike] = "optimal",
    scale: Scale = "none",
    feature_weights: Any = None,
    calibration: Calibration = "auto",
    n_resamples: int = 9999,
    rng: RandomState = 0,
    precision: Precision = "double",
    nan_policy: NanPolicy = "raise",
    sample_dim: Dim | None = None,
    feature_dim: Dims | None = None,
    by: Any = None,
    memory: str | int | None = None,
    compute: bool = True,
    scratch: Place = None,
) -> xr.Dataset:
    """Test whether a cohort's centre differs from ``mu``, or between groups, without loading it.

    With r_i the distance of sample i from ``mu`` and u_i its direction, the statistic is
    W = Σ_{i≠j} K(r_i) K(r_j) u_i·u_j / (n(n-1)). Large values speak against ``mu``. With
    ``compare``, the same weights serve a linear design; that is our extension of the paper.

    Parameters
    ----------
    x : array, DataFrame, DataArray, AnnData or path
        Samples by features: a NumPy, Dask or Zarr array or a DataFrame with samples in rows, a
        DataArray, an AnnData object, or the path of a store.
    mu : number or array
        The null location: a number, or one value a feature. A Series, mapping or DataArray is
        aligned by label. It must be known, not estimated from other samples: for that, compare.
    compare : str or array
        A coordinate on the samples, or one value a sample. Text is two or more groups, and a
        number is a trend. ``"a:b"`` asks whether the effect of ``a`` depends on ``b``, and adjusts
        for both.
    reference : label
        The group that the others are measured from; by default the first in sorted order.
    covariates : str, list of str or DataFrame
        Coordinates to adjust a comparison for, or a table with a row for each sample.
    categorical : str or list of str
        Those of ``compare`` and ``covariates`` whose numbers are only codes, such as a batch.
    continuous : str or list of str
        Those of them to take as numbers though they are text. Dates count in days.
    contrasts : {"reference", "pairs"}
        Test each group against the reference, or every pair of groups, along a dim ``contrast``.
        All samples stay in each test, and the other groups become covariates.
    unit : str or array
        A coordinate on the samples, or one label a sample. The samples of one unit, such as a
        subject, a family or a cage, may depend on each other.
    alternative : {"dense", "sparse", "directional", "any"}
        What to look for: many small shifts of either sign, as the paper does; a few large ones;
        features that move one way; or any of the three, by Simes' rule.
    leading : int
        How many features to name for each test, by their share of the dense statistic. They are
        listed as ``leading_up`` and ``leading_down``, joined by ``;``.
    weight : str, number, function or list of them
        K(r): ``"optimal"`` (1/r), ``"sign"`` (1), ``"mean"`` (r), ``"adaptive"`` (the three,
        combined by Simes' rule), an exponent of r, or a function that maps the array of all
        positive radii to their weights. A list adds the dim ``weight``, from one read.
    scale : {"none", "diagonal", "leave_two_out"}
        How to make the test blind to each feature's unit. Use ``"diagonal"`` for mixed units.
    feature_weights : str or array
        A coordinate, or one value a feature, aligned like ``mu``; ``"cos_lat"`` for a grid. They
        act after any scale, and a feature of weight 2 counts as two copies of it.
    calibration : {"auto", "flip", "saddlepoint", "normal", "permutation", "rotation"}
        How to obtain ``pvalue``. ``"auto"`` is the sign-flip p-value by the best way for n; it
        permutes the labels of a comparison where a group has fewer than 8 samples or most
        samples are equal, and takes an F-type p-value where a large effect stalls the flips.
        ``"rotation"`` is for very few samples, such as 3 against 3, and assumes normal data.
    n_resamples : int
        The most random flips or labellings to draw.
    rng : int, Generator or None
        The seed of the flips. Chunks, workers and scheduler do not change the draws.
    precision : {"double", "single"}
        ``"single"`` multiplies short slabs in float32 and adds them in float64. It is faster with
        many samples. Slabs that float32 would harm, such as raw levels, stay in float64.
    nan_policy : {"raise", "omit", "omit_features", "omit_values"}
        Refuse missing values, or leave out their samples, their features, or just those values.
    sample_dim, feature_dim : name or axis number
        The dim of the samples, and the dim or dims of the features; by default ``"sample"`` and
        ``"feature"``. Every other dim is kept, with one test for each of its labels.
    by : str, array or list of them
        A coordinate on the samples, or their labels. Each group is tested apart. A list of
        coordinates gives a dim for each.
    memory : str or int
        The budget of one worker, such as ``"2GB"``; by default 60% of what it has.
    compute : bool
        If False, return a Dask-backed result, so that several tests share their reads. A
        ``scale`` other than ``"none"`` reads at call time all the same.
    scratch : path
        A local folder on each worker. Columns that exceed ``memory`` are kept there during the
        call, where that saves many reads of the store. By default it is the temporary folder.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``variance``, ``z``, ``pvalue``, ``pvalue_normal``, ``pvalue_method``,
        ``n_samples``, ``n_features``, ``effective_samples`` and ``status``; ``mean_shift`` with its
        95% interval, and ``r_squared``. With ``compare`` also ``comparison``, and the attribute
        ``design``. With ``unit`` also ``n_units``.

    Raises
    ------
    InputError
        For input that cannot be used, and for a job that cannot fit in ``memory``.

    References
    ----------
    Long Feng, "Optimal Sign Test for High Dimensional Location Parameters".

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(1).standard_t(3, size=(12, 500)) + 0.5
    >>> result = sign_test(x)
    >>> result.pvalue.item() == 2**-11, result.pvalue_method.item()
    (True, 'exact')
    >>> x[:6] += 1
    >>> result = sign_test(x, compare=["case"] * 6 + ["control"] * 6, reference="control")
    >>> result.comparison.item(), result.pvalue.item() < 0.01
    ('case (6) against control (6)', True)
    """
    options = Options.parse(
        weight=weight,
        scale=scale,
        calibration=calibration,
        n_resamples=n_resamples,
        rng=rng,
        nan_policy=nan_policy,
        precision=precision,
        alternative=alternative,
        leading=leading,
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
        contrasts=contrasts,
        unit=unit,
        feature_weights=feature_weights,
        sample_dim=sample_dim,
        feature_dim=feature_dim,
        by=by,
    )
    return prepare_test(request).run(memory, compute, scratch)


def prepare_test(request: Request) -> Analysis:
    """Return the analysis that tests all features at once."""
    request = request.naming_at_most(math.prod(request.cohort.feature_shape))
    most_rows, namer = max(map(len, request.rows)), Namer(request.cohort)
    subsets, owners, tested = None, None, np.zeros(1, int)
    if (own := request.own_features) is not None:
        owners = np.flatnonzero(own.any(axis=1))
        subsets = Subsets.of_sizes(own.sum(axis=1)[owners], np.nonzero(own)[1])
        tested = np.zeros(len(owners), int)
    tabulate = partial(_tabulate, request.options, request.shape(1), namer, most_rows, own)
    frame = request.frame(tables.reserved(request.options))
    return Analysis(request, subsets, tabulate, frame, tested=tested, owners=owners)


def _tabulate(
    options: Options,
    shape: tuple[int, ...],
    namer: Namer,
    most_rows: int,
    own_features: Array | None,
    results: Results | None,
) -> dict[str, Array]:
    """Return the variables of the table, or raise an error if not one test could be made."""
    table, leading = tables.spread(results, np.zeros(shape[1], int), shape, options, namer)
    if own_features is not None:
        empty = own_features.sum(axis=1) == 0
        table["status"][:, empty.repeat(shape[1] // len(empty))] = Status.NO_FEATURES
    if np.all(table["status"] == Status.NO_FEATURES):
        cause = "has no spread" if table["n_constant"].any() else "has a missing value"
        raise InputError(f"There are no features left to test: every one {cause}.")
    if np.isin(table["status"], (Status.TOO_FEW_SAMPLES, Status.NO_FEATURES)).all():
        left, needs = table["n_samples"].max(), f"The test needs at least {min_samples(options)}"
        if left >= most_rows:
            raise InputError(f"{needs} samples, and the largest group has {left}.")
        raise InputError(
            f"{needs} samples, and at most {left} are left in any group once those with missing "
            "values are omitted."
        )
    failed = Status.DESIGN_FAILED, Status.NO_FEATURES, Status.TOO_FEW_SAMPLES
    if np.isin(table["status"], failed).all():
        if not options.design.compares:
            raise InputError(
                f"The test needs at least {MIN_UNITS} units, and fewer are left once the samples "
                "with missing values are omitted."
            )
        raise InputError(
            "The design fails once the samples with missing values are omitted, which leaves "
            f"{max(table['comparison'].flat) or 'none'}: a group is lost or has one sample, or "
            "the covariates leave too little. Try nan_policy 'omit_features'."
        )
    return tables.columns(table, options) | leading
