"""Choose the way to a sign-flip p-value, and take it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.saddlepoint import saddlepoint_pvalue
from hdsign_dask.stats.pvalues.spectrum import Spectrum, of_pairs
from hdsign_dask.stats.pvalues.splitting import splitting_pvalue

ENUMERATION_LIMIT = 20
RESAMPLING_LIMIT = 256
SMALLEST_PVALUE = 1e-300

# With fewer hits than this, a count of random flips is noisier than splitting.
RELIABLE_HITS = 20


@dataclass(frozen=True)
class Null:
    """What one test knows of its sign-flip distribution. Samples at ``mu`` are left out.

    A route gives either ``pairs``, or the summary of it that `summary_needed` asks for.
    """

    n: int
    total: float
    """1ᵀA1, the observed value."""
    squares: float
    """S2, the sum of the squared entries of A."""
    pairs: Array | None = None
    spectrum: Spectrum | None = None
    flipped: Array | None = None
    """εᵀAε under the test's own flips."""
    shared: Array | None = None
    """εᵀAε under the flips that all sets share."""


class Judgement(NamedTuple):
    """What resampling adds to one test."""

    pvalue: tuple[float, Method, bool] | None
    """As from `calibrate`; None if the normal limit's stands."""
    score: float
    shared: Array | None
    """The score under each of the draws that all sets share."""


def summary_needed(n: int, options: Options) -> Literal["pairs", "spectrum", "flips", "nothing"]:
    """What a route that never holds a large A must collect for ``n`` samples away from ``mu``."""
    if n <= RESAMPLING_LIMIT:
        return "pairs"
    if options.calibration == "normal":
        return "nothing"
    return "flips" if options.calibration == "flip" else "spectrum"


def flip_positions(positions: Array, options: Options) -> dict[str, Array]:
    """The flips to stream, by the field of `Null` they fill, as each sample's place in the draw.

    A test's own flips go by rank, so leaving a sample out equals never having had it. Shared
    flips go by position in the cohort, so they stay shared where a set omits some samples.
    """
    needed = summary_needed(len(positions), options)
    own = {"flipped": np.arange(len(positions))} if needed == "flips" else {}
    return own | ({"shared": positions} if options.shared_flips and needed != "pairs" else {})


def of_pair_matrix(pairs: Array, positions: Array, options: Options) -> Null:
    """The `Null` of a pair matrix whose samples stand at ``positions`` in the cohort."""
    shared = None
    if options.shared_flips:
        totals = flips.flipped_totals(pairs, options.seed, options.n_resamples, positions)
        shared = np.concatenate(list(totals))
    return Null(len(pairs), float(pairs.sum()), float(np.vdot(pairs, pairs)), pairs, shared=shared)


def judge(null: Null, options: Options) -> Judgement:
    pvalue = None if options.calibration == "normal" else calibrate(null, options)
    deviation = (2 * null.squares) ** 0.5 if null.squares > 0 else np.inf
    shared = None if null.shared is None else null.shared / deviation
    return Judgement(pvalue, null.total / deviation, shared)


def calibrate(null: Null, options: Options) -> tuple[float, Method, bool]:
    """The p-value, its method, and whether it is only an upper bound."""
    if null.squares <= 0:
        return 1.0, Method.EXACT, False
    small = null.n <= RESAMPLING_LIMIT
    if options.calibration == "flip" or (options.calibration == "auto" and small):
        pvalue, method, bound = _resample(null, options)
    else:
        spectrum = null.spectrum
        if spectrum is None:
            assert null.pairs is not None
            spectrum = of_pairs(null.pairs, null.squares)
        pvalue = saddlepoint_pvalue(spectrum, null.total)
        method = Method.SADDLEPOINT
        bound = pvalue < SMALLEST_PVALUE
    return min(max(pvalue, 2.0 ** (1 - null.n), SMALLEST_PVALUE), 1.0), method, bound


def _resample(null: Null, options: Options) -> tuple[float, Method, bool]:
    tie = flips.TIE * null.squares**0.5
    threshold, count = null.total - tie, options.n_resamples
    if null.pairs is None:
        assert null.flipped is not None
        pvalue, hits = flips.sequential_pvalue([null.flipped], threshold, count)
        return pvalue, Method.FLIP, hits == 0
    if null.n <= ENUMERATION_LIMIT:
        return flips.exact_pvalue(null.pairs, threshold), Method.EXACT, False
    excesses = flips.excesses(null.pairs, threshold, options.seed, count)
    pvalue, hits = flips.sequential_pvalue(excesses, 0.0, count)
    if hits >= RELIABLE_HITS or null.n > RESAMPLING_LIMIT:
        return pvalue, Method.FLIP, hits == 0
    pvalue, bound = splitting_pvalue(null.pairs, threshold, tie, options.seed)
    return pvalue, Method.SPLITTING, bound
