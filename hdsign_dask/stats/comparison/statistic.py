"""Step 4: from sums over the pairs to the statistic and its p-values. All routes end here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import heavy_samples
from hdsign_dask.stats.comparison.whitening import Centring, Whitening
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import (
    Method,
    PValue,
    Results,
    Status,
    blank,
    records_of_z,
    with_pvalues,
    without_numbers,
)


class Summary(NamedTuple):
    """What the results of one weight are made from: numbers, or arrays for a stack of tests."""

    total: Array | float
    """ΣA."""
    squares: Array | float
    """Σ A_ij²."""
    noise: Array | float
    """The Frobenius norm up to which A is mere rounding."""
    divisor: Array | float
    """The denominator of the statistic."""
    trace: Array | float
    """The denominator of ``r_squared``."""
    effective_samples: Array | float


class PairSums(NamedTuple):
    """The sums over the pairs for one weight: numbers, or arrays for a stack of tests."""

    whitening: Whitening
    centring: Centring
    total: Array | float
    """ΣA."""
    squares: Array | float
    """Σ A_ij²."""

    @property
    def summary(self) -> Summary:
        whitening, (own, _, _, divisor, noise), total, squares = self
        return Summary(
            total, squares, noise, divisor, own.sum(axis=-1), whitening.effective_samples
        )


def refused(matrices: DesignMatrices, n_features: int, options: Options) -> Results:
    """Return the results of one test whose design has a flaw."""
    status = Status.DESIGN_FAILED if n_features else Status.NO_FEATURES
    results = without_numbers(status, len(matrices), n_features, options)
    results.records["comparison"], results.records["n_units"] = (
        matrices.words,
        matrices.n_independent,
    )
    return results


def finish(
    matrices: DesignMatrices,
    sums: Sequence[PairSums],
    n_features: Array,
    pvalue_of: Callable[[int, int, float], PValue],
    options: Options,
) -> Results:
    """Return the `results_of` a stack of tests, from the ``sums`` of each weight."""
    radii, summaries = sums[0].whitening.radii.values, [one.summary for one in sums]
    return results_of(matrices, radii, summaries, n_features, pvalue_of, options)


def results_of(
    matrices: DesignMatrices,
    radii: Array,
    summaries: Sequence[Summary],
    n_features: Array,
    pvalue_of: Callable[[int, int, float], PValue],
    options: Options,
) -> Results:
    """Return the results of a stack of tests, from their ``radii``, (tests, n), and each weight.

    ``pvalue_of(test, weight, effective_samples)`` is called only where it is needed.
    """
    records = np.stack([_records(one) for one in summaries], axis=1)
    records[n_features == 0] = blank((), Status.NO_FEATURES)
    floor = matrices.smallest_pvalue(options.calibration)
    records["n_samples"], records["n_features"] = len(matrices), n_features[:, None]
    records["n_units"] = matrices.n_independent
    records["comparison"], records["smallest_pvalue"] = matrices.words, floor
    heavy = heavy_samples(np.atleast_2d(radii), n_features, options)
    records["heavy"] = np.append(matrices.places, -1)[heavy][:, None]
    no_variance, effective = np.isnan(records["z"]), records["effective_samples"]

    def bounded(test: int, weight: int) -> PValue:
        if no_variance[test, weight]:
            method = Method.NONE if options.calibration == "normal" else Method.EXACT
            return PValue(1.0, method, score=0.0, shared=np.zeros(1))
        return pvalue_of(test, weight, effective[test, weight]).at_least(floor)

    return with_pvalues(records, n_features > 0, bounded, options)


def _records(summary: Summary) -> Array:
    """Return the records of one weight, (tests,), with the normal limit's p-value."""
    total, squares, noise, divisor, trace, effective = summary
    sound = np.atleast_1d(squares > noise**2)
    deviation = np.sqrt(np.where(sound, 2 * squares, np.nan))
    records = records_of_z(total / deviation)
    records["statistic"] = np.where(sound, total / divisor, 0.0)
    records["variance"] = np.where(sound, (deviation / divisor) ** 2, 0.0)
    records["r_squared"] = total / np.where(sound, trace, np.nan)
    records["effective_samples"] = effective
    return records
