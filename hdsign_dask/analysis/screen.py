"""Tests of many feature sets at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import xarray as xr

from hdsign_dask.analysis import tables
from hdsign_dask.analysis.analysis import Analysis, Place
from hdsign_dask.analysis.cohort import Namer
from hdsign_dask.analysis.request import Request
from hdsign_dask.analysis.sets.feature_sets import FeatureSets
from hdsign_dask.analysis.sets.matching import Matching
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.errors import InputError, one_of, warn
from hdsign_dask.io.labels import Dim, Dims
from hdsign_dask.stats import Array
from hdsign_dask.stats.adjust import (
    Exceedances,
    adjust_pvalues,
    step_down_maximum,
)
from hdsign_dask.stats.options import (
    Adjustment,
    Alternative,
    Calibration,
    Contrasts,
    Family,
    NanPolicy,
    Options,
    Precision,
    RandomState,
    Scale,
    whole_number,
)
from hdsign_dask.stats.results import Method, Results, Status
from hdsign_dask.stats.weights import WeightLike


def screen(
    x: Any,
    sets: Any,
    *,
    adjust: Adjustment = "bh",
    adjust_over: Family = "set",
    min_size: int = 5,
    max_size: int | None = None,
    ignore_case: bool = False,
    match_on: str | None = None,
    ignore_version: bool = False,
    competitive: bool = False,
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
    """Run `sign_test` on each of many feature sets, from shared reads.

    Parameters
    ----------
    x : array, DataFrame, DataArray or path
        As in `sign_test`, like all options from ``mu`` on. ``nan_policy`` and ``scale`` act
        within each set.
    sets : mapping, path, str, masks or Windows
        A mapping of name to feature labels (positions, for an unlabelled array) or to a boolean
        mask; a GMT file, a NetCDF file of masks, or a table of set and member; the name of a
        feature coordinate, for one set a label; boolean masks with a dim for the set; or `Windows`.
    adjust : {"bh", "by", "holm", "maxt", "none"}
        Benjamini-Hochberg, Benjamini-Yekutieli, Holm, or the step-down maximum over shared flips.
    adjust_over : {"set", "all"}
        The family: the tested sets within each kept label, group, contrast and weight, or all
        tests.
    min_size, max_size : int
        Limits on the number of matched features. Sets outside them get a status and no test.
    ignore_case : bool
        Match members that differ from a feature's label only in case.
    match_on : str
        The feature coordinate that the members name, such as a gene symbol. All the features with
        a member's name belong to the set. A value may list several, with ``///`` or ``;`` between.
    ignore_version : bool
        Match IDs without their version, as in ``ENSG00000141510.17``.
    competitive : bool
        Ask whether a set moved more than the other features of the data did, and not whether it
        moved at all. It takes one tested column, and the alternative ``dense`` or ``directional``.
        ``statistic`` is then the set's mean score less that of all ``n_background`` features.

    Returns
    -------
    xarray.Dataset
        The variables of `sign_test` with a dim ``set``, in the order given, and
        ``pvalue_adjusted``, ``n_listed`` and ``n_matched``.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(1).standard_t(3, size=(15, 100))
    >>> x[:, :20] += 1
    >>> result = screen(x, {"moved": range(20), "still": range(20, 60), "tiny": [0, 1]})
    >>> (result.pvalue_adjusted < 0.05).values.tolist(), result.status.values.tolist()
    ([True, False, False], ['ok', 'ok', 'too_small'])
    """
    rules = Rules(adjust, adjust_over, min_size, max_size, competitive)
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
    feature_sets = FeatureSets.of(
        sets, request.cohort, Matching(ignore_case, match_on, ignore_version)
    )
    return prepare_screen(request, feature_sets, rules).run(memory, compute, scratch)


@dataclass(frozen=True)
class Rules:
    """Which sets are tested and against what, and how their p-values are adjusted."""

    adjust: str = "bh"
    adjust_over: str = "set"
    min_size: int = 5
    max_size: int | None = None
    competitive: bool = False

    def __post_init__(self) -> None:
        one_of("adjust", self.adjust, get_args(Adjustment))
        one_of("adjust_over", self.adjust_over, get_args(Family))
        if not isinstance(self.competitive, bool | np.bool_):
            raise InputError(f"competitive must be True or False, not {self.competitive!r}.")
        if self.competitive and self.adjust == "maxt":
            raise InputError(
                "competitive cannot go with adjust 'maxt', since its p-values do not come from "
                "shared draws alone. Use adjust 'holm'."
            )
        whole_number("min_size", self.min_size, least=0)
        if self.max_size is not None and whole_number("max_size", self.max_size, 1) < self.min_size:
            raise InputError(f"max_size ({self.max_size}) is below min_size ({self.min_size}).")

    def applied_to(self, options: Options) -> Options:
        """Return the options of a screen under these rules, or refuse those that do not fit."""
        if self.adjust == "maxt" and options.alternative == "any":
            raise InputError(
                "adjust 'maxt' cannot go with alternative 'any', whose three statistics have no "
                "common scale. Use adjust 'holm', or one alternative."
            )
        options = replace(options, shared_draws=self.adjust == "maxt")
        return options.made_competitive() if self.competitive else options

    def statuses(self, sizes: Array) -> Array:
        too_large = sizes > (np.inf if self.max_size is None else self.max_size)
        reasons = [Status.NO_MATCH, Status.TOO_SMALL, Status.TOO_LARGE]
        return np.select([sizes == 0, sizes < self.min_size, too_large], reasons, Status.OK)


def prepare_screen(request: Request, sets: FeatureSets, rules: Rules) -> Analysis:
    options = rules.applied_to(request.options)
    if options.competitive and options.design.widths[1] > 1:
        raise InputError(
            "competitive needs two groups or a trend. For several groups, test two at a time with "
            "contrasts (--contrasts reference)."
        )
    request = replace(request, options=options).naming_at_most(int(sets.subsets.sizes.max()))
    frame = request.frame(
        {*tables.reserved(options), *sets.coords}, labels=sets.names, more=sets.coords
    )
    own = request.own_features
    subsets = sets.subsets if own is None else Subsets.joined(list(map(sets.subsets.within, own)))
    sizes = subsets.sizes.reshape(-1, len(sets.subsets))
    chosen = np.flatnonzero(rules.statuses(sizes) == Status.OK)
    owners, tested = np.divmod(chosen, len(sets.subsets))
    if len(tested) == 0:
        warn(
            f"No set is tested: their matched sizes run from {sizes.min()} to {sizes.max()}. See "
            "min_size and max_size."
        )
    shape, others = request.shape(sizes.shape[1]), [str(dim) for dim in frame.sizes if dim != "set"]
    apart = f", separately for each {' and '.join(others)}" if others else ""
    family = f"the tested sets{apart}" if rules.adjust_over == "set" else "all tests together"
    attrs = {
        "adjust": rules.adjust,
        "adjust_over": rules.adjust_over,
        "adjust_family": family,
        "min_size": rules.min_size,
        **({} if rules.max_size is None else {"max_size": rules.max_size}),
        "match_rate": sets.match_rate,
    }
    names = sets.feature_names if options.leading else None
    return Analysis(
        request,
        subsets if len(chosen) == len(subsets) else subsets.take(chosen),
        partial(_tabulate, request.options, shape, Namer(request.cohort), names, sizes, rules),
        frame,
        {"n_listed": ("set", sets.n_listed), "n_matched": ("set", sets.n_matched)},
        attrs,
        tested,
        None if own is None else owners,
        sets.feature_names,
    )


def _tabulate(
    options: Options,
    shape: tuple[int, ...],
    namer: Namer,
    names: Array | None,
    sizes: Array,
    rules: Rules,
    results: Results | None,
) -> dict[str, Array]:
    """Return the variables of the table, with the sets that were left out and the adjustment.

    ``sizes`` has the sets' sizes in one row, or in a row for each group of ``by``.
    """
    tested = np.nonzero(rules.statuses(sizes) == Status.OK)[1]
    table, leading = tables.spread(results, tested, shape, options, namer, names)
    sizes = sizes.repeat(shape[1] // len(sizes), axis=0)
    statuses = rules.statuses(sizes)
    left_out = statuses != Status.OK
    table["status"][:, left_out] = statuses[left_out, None]
    table["n_features"][:, left_out] = sizes[left_out, None]
    drawn = {} if results is None else results.exceedances
    adjusted = np.full(shape, np.nan)
    if rules.adjust_over == "all":
        adjusted = _adjusted(table.ravel(), list(drawn.values()), rules, options).reshape(shape)
    else:
        for slice_, group, weight in np.ndindex(*shape[:2], shape[3]):
            family = np.s_[slice_, group, :, weight]
            own = [drawn[slice_, group, weight]] if (slice_, group, weight) in drawn else []
            adjusted[family] = _adjusted(table[family], own, rules, options)
    if rules.adjust == "maxt":
        _check_maxt(table, adjusted, options)
    return tables.columns(table, options) | leading | {"pvalue_adjusted": adjusted}


def _adjusted(family: Array, drawn: list[Exceedances], rules: Rules, options: Options) -> Array:
    """Return the adjusted p-values of the records of one family."""
    if rules.adjust != "maxt":
        return adjust_pvalues(family["pvalue"], rules.adjust)
    if not drawn:
        return np.full(len(family), np.nan)
    union = Exceedances.union(drawn)
    return step_down_maximum(family["score"], family["pvalue"], union, options.n_resamples)


def _check_maxt(table: Array, adjusted: Array, options: Options) -> None:
    """Warn where the shared draws stall on a large effect that the F-type p-value has seen."""
    lost = adjusted > np.maximum(table["pvalue"] * table.shape[2], 2 / (options.n_resamples + 1))
    if count := np.count_nonzero(lost & (table["method"] == Method.F_TEST)):
        warn(
            f"adjust 'maxt' rests on sign flips or labellings, which cannot tell how strong the "
            f"effect is in {count:,} test(s), because few samples carry it. Their adjusted "
            "p-values are too large. Use adjust 'holm' (--adjust holm)."
        )
