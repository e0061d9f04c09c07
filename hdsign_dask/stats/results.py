"""The one type of result, which every route gives and the labelled table is made from."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, get_args

import numpy as np
from scipy.special import ndtr

from hdsign_dask.stats import Array
from hdsign_dask.stats.adjust import Exceedances
from hdsign_dask.stats.checks import MOST_HEAVY
from hdsign_dask.stats.options import Alternative, Options

SMALLEST_PVALUE = 1e-300


class Status(IntEnum):
    """``OK``, or why a number is missing. Tables show the name in lower case."""

    OK = 0
    VARIANCE_NOT_POSITIVE = 1
    TOO_FEW_SAMPLES = 2
    NO_FEATURES = 3
    NO_MATCH = 4
    TOO_SMALL = 5
    TOO_LARGE = 6
    NOT_CONVERGED = 7
    DESIGN_FAILED = 8


class Method(IntEnum):
    """How a p-value was obtained."""

    NONE = 0
    NORMAL = 1
    EXACT = 2
    FLIP = 3
    SPLITTING = 4
    SADDLEPOINT = 5
    PERMUTATION = 6
    ANNEALING = 7
    F_TEST = 8
    ROTATION = 9
    COMPETITIVE = 10


SHIFTS = ("mean_shift", "mean_shift_low", "mean_shift_high")
NUMBERS = (
    *("statistic", "variance", "z", "pvalue", "pvalue_normal"),
    *("effective_samples", "r_squared", "score", *SHIFTS),
    *("mean_cosine", "neighbours", "weaker_modes", "kinship", "code"),
)
RECORD = np.dtype(
    [
        *[(name, np.float64) for name in NUMBERS],
        ("job", np.int64, (3,)),
        ("n_samples", np.int64),
        ("n_units", np.int64),
        ("n_background", np.int64),
        ("n_features", np.int64),
        ("n_constant", np.int64),
        ("status", np.int8),
        ("method", np.int8),
        ("upper_bound", np.bool_),
        ("equal_weights", np.bool_),
        ("winner", np.int8),
        ("alternative", np.int8),
        ("kin", np.int8),
        ("clues", np.uint16),
        ("heavy", np.int32, (MOST_HEAVY,)),
        ("comparison", object),
        ("smallest_pvalue", np.float64),
    ]
)
"""What is kept of one test under one weight. Most fields become the variables of that name.

``score`` is the statistic in the unit in which ``maxt`` compares sets. ``winner`` is the member of
an adaptive weight whose numbers are shown. ``equal_weights`` marks a set in which most samples are
equal. The numbers from ``mean_cosine`` on, and the fields from ``kin`` on but for ``comparison``,
serve the warnings about assumptions.
"""

_OF_THE_ALTERNATIVE = (
    *("statistic", "variance", "z", "pvalue_normal", "pvalue", "method", "upper_bound"),
    *("score", "smallest_pvalue"),
)

Family = tuple[int, int, int]
"""The sets whose p-values are adjusted together: those of one slice, group and weight."""


class Job(NamedTuple):
    """The place of one test in the table of all tests."""

    slice: int
    """The flat position in the kept dims, such as one visit of a study."""
    group: int
    subset: int


class PValue(NamedTuple):
    """What a resampler says of one statistic."""

    value: float = np.nan
    """NaN if the p-value of the normal limit is to stand."""
    method: Method = Method.NONE
    upper_bound: bool = False
    score: float = np.nan
    """The observed statistic, in a unit that all sets share."""
    shared: Array | None = None
    """The score under each of the draws that all sets share, (n_resamples,), for ``maxt``."""

    def at_least(self, floor: float) -> "PValue":
        """Return this p-value, raised to the smallest one that the design allows."""
        return self._replace(value=floor, upper_bound=False) if self.value < floor else self

    def or_f_test(self, value: float, floor: float, limit: float) -> "PValue":
        """Return this p-value, or the F-type ``value`` in its place if resampling has stalled.

        At or below the ``limit`` of resampling, it is enough that ``value`` is smaller. Somewhat
        above it, ``value`` must have at least half as many digits again.
        """
        has_stalled = self.value <= limit or (
            self.value <= may_stall_below(limit) and value <= self.value**1.5
        )
        value = max(value, floor, SMALLEST_PVALUE)
        if not (has_stalled and value < self.value * (1 - 1e-9)):
            return self
        return self._replace(
            value=value, method=Method.F_TEST, upper_bound=value == SMALLEST_PVALUE
        )


def may_stall_below(limit: Array | float) -> Array:
    """Return the largest p-value that may be a stall, given the usual ``limit`` of resampling.

    That limit rests on the effective number of samples. With 30 against 60, or a skewed trend, the
    samples that carry a large effect are fewer than that number says.
    """
    largest: Array = np.maximum(limit, np.minimum(np.sqrt(limit), 1e-4))
    return largest


class Tested(NamedTuple):
    """The numbers of one test of ``sparse`` or ``directional``, under one weight."""

    statistic: float
    z: float
    pvalue_normal: float
    pvalue: PValue


@dataclass(frozen=True)
class Results:
    """The results of any number of tests.

    Until `combine` has run, each alternative of a test has a row of its own, and the columns are
    the plain weights, `Options.weights`. After it each test has one row, and the columns are the
    weights that the user listed.
    """

    records: Array
    """One `RECORD` for each test and weight, (tests, weights)."""
    shared: Array | None = None
    """The scores under the shared draws, (tests, weights, n_resamples), until `for_jobs`."""
    exceedances: dict[Family, Exceedances] = field(default_factory=dict)
    """All that ``maxt`` needs of those scores, after `for_jobs`."""
    leading: dict[Job, Array] = field(default_factory=dict)
    """The `Top.codes` of each test's leading features, (weights, leading)."""
    means: Array | None = None
    """The samples' means for the mean shift, (tests, rows), if plain ones will not do."""

    @property
    def jobs(self) -> Array:
        """The `Job` of each row, (tests, 3)."""
        return self.records["job"][:, 0]

    def for_jobs(self, jobs: Sequence[Job], options: Options) -> "Results":
        """Return these results with the job of each row, ready to be merged with others."""
        self.records["job"] = np.reshape(jobs, (-1, 1, 3))
        exceedances = {}
        if self.shared is not None:
            for slice_, group in {job[:2] for job in jobs}:
                own = np.all(self.jobs[:, :2] == (slice_, group), axis=1)
                for label, columns in enumerate(options.member_columns):
                    scores = self.records["score"][own][:, columns].max(axis=1)
                    drawn = self.shared[np.ix_(own, columns)].max(axis=1)
                    exceedances[slice_, group, label] = Exceedances.of(scores, drawn)
        return Results(self.records, None, exceedances, self.leading)


_BLANK = np.zeros(1, RECORD)
_BLANK[list(NUMBERS)], _BLANK["comparison"], _BLANK["heavy"] = np.nan, "", -1


def blank(shape: tuple[int, ...], status: Status = Status.OK) -> Array:
    """Return an array of records that have no numbers yet."""
    records = np.broadcast_to(_BLANK[0], shape).copy()
    records["status"] = status
    return records


def without_numbers(status: Status, n_samples: int, n_features: int, options: Options) -> Results:
    """Return the results of one test that could not be made."""
    records = blank((1, len(options.weights)), status)
    records["n_samples"], records["n_features"] = n_samples, n_features
    return Results(records)


def records_of_z(z: Array) -> Array:
    """Return a record for each z, with the p-value of the normal limit.

    A z of NaN stands for a variance that is not positive.
    """
    records, normal = blank(z.shape), ndtr(-z)
    records["z"] = z
    records["pvalue"] = records["pvalue_normal"] = np.maximum(normal, SMALLEST_PVALUE)
    records["upper_bound"] = normal < SMALLEST_PVALUE
    records["method"] = np.where(np.isnan(z), Method.NONE, Method.NORMAL)
    records["status"] = np.where(np.isnan(z), Status.VARIANCE_NOT_POSITIVE, Status.OK)
    return records


def with_pvalues(
    records: Array, testable: Array, pvalue_of: Callable[[int, int], PValue], options: Options
) -> Results:
    """Return the results of ``records``, (tests, weights), with their resampled p-values.

    ``pvalue_of(test, weight)`` is called for the ``testable`` tests, (tests,), unless the options
    ask for the normal limit alone.
    """
    shared = np.zeros((*records.shape, options.n_resamples)) if options.shared_draws else None
    for test, weight in np.ndindex(records.shape if options.resamples else (0, 0)):
        if testable[test]:
            record, pvalue = records[test, weight], pvalue_of(test, weight)
            if pvalue.method is not Method.NONE:
                record["pvalue"], record["method"], record["upper_bound"] = pvalue[:3]
            if shared is not None:
                record["score"], shared[test, weight] = pvalue.score, pvalue.shared
    return Results(records, shared)


def alternative_results(
    rows: Sequence[Sequence[Tested]], floor: float, options: Options
) -> Results:
    """Return one test's row for each of `Options.other_alternatives`.

    For each alternative and weight, ``rows`` has the numbers.
    It is empty if the test could not be made. No p-value is below ``floor``.
    """
    records = blank((len(options.other_alternatives), len(options.weights)))
    for at, name in enumerate(options.other_alternatives):
        records["alternative"][at] = get_args(Alternative).index(name)
    for own, row in zip(records, rows, strict=False):
        for record, (statistic, z, normal, pvalue) in zip(own, row, strict=True):
            limit = PValue(max(normal, SMALLEST_PVALUE), Method.NORMAL, normal < SMALLEST_PVALUE)
            shown = (limit if pvalue.method is Method.NONE else pvalue).at_least(floor)
            values = statistic, np.nan, z, limit.value, *shown[:3], pvalue.score, floor
            for name, value in zip(_OF_THE_ALTERNATIVE, values, strict=True):
                record[name] = value
    shares = options.shared_draws and rows
    return Results(
        records, np.array([[one.pvalue.shared for one in row] for row in rows]) if shares else None
    )


def stacked(parts: Sequence[Results], order: Array | None = None) -> Results:
    """Return the rows of all ``parts``, which have no jobs yet, in the given ``order``."""
    if len(parts) == 1:
        return parts[0]
    rows = slice(None) if order is None else order
    records = np.concatenate([part.records for part in parts])[rows]
    draws = [part.shared.shape[2] for part in parts if part.shared is not None]
    if not draws:
        return Results(records)
    shared = [
        np.zeros((*part.records.shape, draws[0])) if part.shared is None else part.shared
        for part in parts
    ]
    return Results(records, np.concatenate(shared)[rows])


def merge(*parts: Results) -> Results:
    """Return the results of the jobs of all ``parts``."""
    by_family = defaultdict(list)
    for part in parts:
        for family, exceedances in part.exceedances.items():
            by_family[family].append(exceedances)
    return Results(
        np.concatenate([part.records for part in parts if len(part.records)] or [parts[0].records]),
        exceedances={family: Exceedances.union(all_) for family, all_ in by_family.items()},
        leading={job: codes for part in parts for job, codes in part.leading.items()},
    )


def combine(results: Results, options: Options) -> Results:
    """Return one row for each test, with a column for each weight that the user listed.

    The alternatives of ``any``, and then the members of ``adaptive``, are combined by Simes' rule.
    """
    has_rows = options.other_alternatives or options.competitive
    plain = _best_alternative(results, options) if has_rows else results.records
    records = np.stack([_simes(plain[:, columns]) for columns in options.member_columns], axis=1)
    if not options.leading:
        return Results(records, exceedances=results.exceedances)
    jobs = [Job(*job) for job in records["job"][:, 0].tolist()]
    winners = map(np.take, options.member_columns, records["winner"].T)
    codes = np.array([results.leading[job] for job in jobs])
    codes = codes[np.arange(len(jobs))[:, None], np.column_stack(list(winners))]
    codes[np.isnan(records["statistic"])] = 0
    return Results(records, None, results.exceedances, dict(zip(jobs, codes, strict=True)))


def _best_alternative(results: Results, options: Options) -> Array:
    """Return a record for each test and plain weight, from the rows of its alternatives.

    What does not depend on the alternative, such as the mean shift, comes from the dense row.
    """
    order = np.lexsort((results.records["alternative"][:, 0], *results.jobs.T))
    shape = -1, 1 + len(options.other_alternatives) + options.competitive, len(options.weights)
    dense, *others = np.moveaxis(results.records[order].reshape(shape), 1, 0)
    made = ~np.isnan(dense["statistic"])
    candidates = [dense] if options.alternative == "any" else []
    for other in others:
        records = dense.copy()
        for name in _OF_THE_ALTERNATIVE:
            records[name][made] = other[name][made]
        records["status"][made & (other["z"] != 0)] = Status.OK
        records["alternative"], records["n_background"] = (
            other["alternative"],
            other["n_background"],
        )
        candidates.append(records)
    best = _simes(np.stack(candidates, axis=-1).reshape(dense.size, -1)).reshape(dense.shape)
    best["winner"] = 0
    return best


def _simes(records: Array) -> Array:
    """Return the record with the smallest p-value in each row, with the p-values of Simes' rule."""
    count = records.shape[1]
    if count == 1:
        return records[:, 0]
    # Rounding z keeps the winner of an exact tie from depending on the order of the sums.
    winner = np.lexsort((-records["z"].astype(np.float32), records["pvalue"]))[:, 0]
    best: Array = records[np.arange(len(records)), winner]
    best["winner"] = winner
    best["score"] = records["score"].max(axis=1)
    for name in ("pvalue", "pvalue_normal"):
        steps = np.sort(records[name], axis=1) * count / np.arange(1, count + 1)
        best[name] = np.minimum(np.fmin.reduce(steps, axis=1), 1.0)
    return best
