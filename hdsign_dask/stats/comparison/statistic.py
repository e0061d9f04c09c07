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


class PairSums(NamedTuple):
    """The sums over the pairs for one weight: numbers, or arrays for a stack of tests."""

    whitening: Whitening
    centring: Centring
    total: Array | float
    """ΣA."""
    squares: Array | float
    """Σ A_ij²."""


def refused(matrices: DesignMatrices, n_features: int, options: Options) -> Results:
    """Return the results of one test whose design has a flaw."""
    status = Status.DESIGN_FAILED if n_features else Status.NO_FEATURES
    results = without_numbers(status, len(matrices), n_features, options)
    results.records["comparison"] = matrices.words
    return results


def finish(
    matrices: DesignMatrices,
    sums: Sequence[PairSums],
    n_features: Array,
    pvalue_of: Callable[[int, int, float], PValue],
    options: Options,
) -> Results:
    """Return the results of a stack of tests, from the ``sums`` of each weight.

    ``pvalue_of(test, weight, effective_samples)`` is called only where it is needed.
    """
    records = np.stack([_records(one) for one in sums], axis=1)
    records[n_features == 0] = blank((), Status.NO_FEATURES)
    floor = matrices.smallest_pvalue(options.calibration)
    records["n_samples"], records["n_features"] = len(matrices), n_features[:, None]
    records["comparison"], records["smallest_pvalue"] = matrices.words, floor
    heavy = heavy_samples(np.atleast_2d(sums[0].whitening.radii.values), n_features, options)
    records["heavy"] = np.append(matrices.places, -1)[heavy][:, None]
    no_variance, effective = np.isnan(records["z"]), records["effective_samples"]

    def bounded(test: int, weight: int) -> PValue:
        if no_variance[test, weight]:
            method = Method.NONE if options.calibration == "normal" else Method.EXACT
            return PValue(1.0, method, score=0.0, shared=np.zeros(1))
        return pvalue_of(test, weight, effective[test, weight]).at_least(floor)

    return with_pvalues(records, n_features > 0, bounded, options)


def _records(sums: PairSums) -> Array:
    """Return the records of one weight, (tests,), with the normal limit's p-value."""
    whitening, centring, total, squares = sums
    sound = np.atleast_1d(squares > centring.noise**2)
    records = records_of_z(total / np.sqrt(np.where(sound, 2 * squares, np.nan)))
    records["statistic"] = np.where(sound, total / centring.divisor, 0.0)
    records["variance"] = np.where(sound, (np.sqrt(2 * squares) / centring.divisor) ** 2, 0.0)
    records["r_squared"] = total / np.where(sound, centring.squares.sum(axis=-1), np.nan)
    records["effective_samples"] = whitening.effective_samples
    return records
