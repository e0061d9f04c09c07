"""Warn, once for all tests together, where the data do not suit them."""

import numpy as np

from hdsign_dask.analysis.cohort import MISSED, Cohort, Namer
from hdsign_dask.analysis.independence import Suspects, check_independence
from hdsign_dask.analysis.measurements import check_values
from hdsign_dask.errors import listing, warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.clues import Clues
from hdsign_dask.stats.differences import MOST_ENTRIES
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import Results

_SMALLEST_TELLING_N = 6  # 2^-(n-1) is above 0.05 below this.
_SMALL_BACKGROUND = 200

_TRY_ROTATION = (
    "calibration 'rotation' (--calibration rotation) has no such limit, but assumes normal data."
)

_EQUAL_WEIGHTS = (
    "{} over a tenth of all features, so calibration 'rotation' gives the samples equal weights "
    "there, as weight 'mean' does. Weights from the tested features would make p-values too small."
)


def check_sizes(options: Options, groups: tuple[Array, ...]) -> None:
    """Warn of what needs no data, such as too few samples for any p-value to reach 0.05."""
    if options.rotates and options.needs_background:  # Without those, the test is of all features.
        warn(_EQUAL_WEIGHTS.format("This test has"))
    if not (options.design.compares or options.design.related):
        _check_samples(np.array([len(rows) for rows in groups if len(rows)]), options)
        return
    each = (options.for_group(0, at).design.on(rows) for at, rows in enumerate(groups) if len(rows))
    smallest = [one.smallest_pvalue(options.calibration) for one in each if not one.flaw]
    _check_groups(np.array(smallest), options)


def check_results(
    results: Results,
    *,
    cohort: Cohort,
    groups: tuple[Array, ...],
    options: Options,
    mu: float | Array,
    suspects: Suspects,
    min_size: int,
) -> None:
    """Warn of all that the results show."""
    records = results.records[:, 0]
    if options.nan_policy == "omit_features":
        _check_losses(records, min_size)
    tested = records[~np.isnan(records["statistic"])]
    if len(tested) == 0:
        return
    if options.competitive:
        _check_background(tested)
    elif options.design.compares or options.design.related:
        _check_groups(tested["smallest_pvalue"], options)
    else:
        _check_samples(tested["n_samples"], options)
    about_zero = not options.design.compares and isinstance(mu, float) and mu == 0
    has_code = check_values(tested, options, MISSED in cohort.x.coords, about_zero)
    if count := np.count_nonzero(tested["clues"] & Clues.TOO_MANY_DIFFERENCES):
        warn(
            f"In {count:,} test(s) most samples are equal, but the others differ from them in over "
            f"{MOST_ENTRIES:,} values, too many for the test of such sets. Their p-values may be "
            "too small. Test fewer features at a time, or leave out samples that are empty."
        )
    if count := np.count_nonzero(tested["clues"] & Clues.MOSTLY_EQUAL_IN_UNITS):
        warn(
            f"In {count:,} test(s) most samples are equal. The test for such sets relabels whole "
            "units, which it cannot do where the tested column varies within them. So these "
            "p-values may be too small. Test larger sets, or use weight 'mean'."
        )
    check_independence(tested, suspects)
    if options.rotates and options.needs_background:
        _check_large_sets(tested, options)
    # Where there is a code, the few samples without it only seem to lie near the centre.
    if not (options.rotates or options.competitive or has_code):
        _check_weights(tested, cohort, groups)


def _check_background(tested: Array) -> None:
    if (fewest := tested["n_background"].min()) < _SMALL_BACKGROUND:
        warn(
            f"The background has only {fewest} features, so the competitive p-values are rough. "
            "A set is measured against all features of the data, so give all that were measured."
        )
    if count := np.count_nonzero(2 * tested["n_features"] > tested["n_background"]):
        warn(
            f"In {count:,} test(s) the set is most of the background, so few other features are "
            "left to measure it against. Give all features that were measured, or set max_size."
        )


def _check_large_sets(tested: Array, options: Options) -> None:
    count = 0
    for family in np.unique(tested["job"][:, :2], axis=0).tolist():
        sizes = tested["n_features"][np.all(tested["job"][:, :2] == family, axis=1)]
        count += int(np.sum(~options.for_group(*family).takes_background_radii(sizes)))
    if count:
        warn(
            _EQUAL_WEIGHTS.format(
                f"{count:,} test(s) have" if options.backgrounds else "This test has"
            )
        )


def _check_losses(records: Array, min_size: int) -> None:
    sizes = records["n_features"] + records["n_constant"]
    if count := np.count_nonzero(sizes < min_size):
        warn(
            f"nan_policy 'omit_features' left {count:,} of {len(sizes):,} tests with fewer "
            f"than min_size, {min_size}, features. 'omit_values' (--nan-policy omit_values) "
            "keeps all the features."
        )


def _check_weights(tested: Array, cohort: Cohort, groups: tuple[Array, ...]) -> None:
    """Name the samples that are heavy in most tests of some slice and group."""
    jobs, heavy = tested["job"], tested["heavy"]
    families = jobs[:, 0] * len(groups) + jobs[:, 1]
    tests, slots = np.nonzero(heavy >= 0)
    pairs, counts = np.unique([families[tests], heavy[tests, slots]], axis=1, return_counts=True)
    often = pairs[:, 2 * counts > np.bincount(families)[pairs[0]]]
    rows = {groups[family % len(groups)][place] for family, place in often.T}
    if rows:
        names = Namer(cohort).samples(np.array(sorted(rows)))
        warn(
            f"A few samples carry most of the weight, because they lie far nearer the centre "
            f"than the rest: {listing(names)}. That costs power. Check them for duplicated or "
            "filled-in measurements, or use weight 'sign' or 'adaptive'."
        )


def _check_samples(n_samples: Array, options: Options) -> None:
    few = n_samples[n_samples < _SMALLEST_TELLING_N]
    if len(few) and options.calibration not in ("normal", "rotation"):
        where = "" if len(few) == len(n_samples) else " in some tests"
        warn(
            f"Too few samples{where} for any p-value to reach 0.05: with {few.max()} the "
            f"smallest is {2.0 ** (1 - few.max()):g}. It takes {_SMALLEST_TELLING_N} samples. "
            + _TRY_ROTATION
        )


def _check_groups(smallest: Array, options: Options) -> None:
    """Warn if the ``smallest`` p-value that some test can have is above 0.05."""
    short = smallest[smallest > 0.05 + 1e-12]
    if len(short) == 0:
        return
    where = "" if len(short) == len(smallest) else " in some tests"
    limit = f"{where} for any p-value to reach 0.05: the smallest is {short.min():.2g}."
    if options.design.related:
        warn(
            f"Too few units{limit} Only the units count as independent, however many samples "
            f"they have. It takes {_SMALLEST_TELLING_N} units, or between groups 3 against 4."
        )
    else:
        warn(
            f"The groups are too small{limit} Labels move only within the levels of categorical "
            f"covariates, and without any it takes 3 samples against 4. {_TRY_ROTATION}"
        )
