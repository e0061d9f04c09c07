"""Choose the way to a sign-flip p-value, and take it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.saddlepoint import saddlepoint_pvalue
from hdsign_dask.stats.pvalues.spectrum import Spectrum, of_pairs

ENUMERATION_LIMIT = 20
RESAMPLING_LIMIT = 256
SMALLEST_PVALUE = 1e-300

SECOND_LOOK_LIMIT = 600
"""Up to this many samples, ``auto`` resamples after all where the saddlepoint would be rough:
far in the tail, and where few samples carry the weight. Its few MB are not planned."""

_ROUGH_BELOW, FEW_EFFECTIVE = 1e-3, 100

# With fewer hits than this, a count of random flips is noisier than a method for tails.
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
    flipped: Mapping[str, Array] = field(default_factory=dict)
    """εᵀAε under the test's ``own`` flips, and under those ``shared`` by all sets."""
    pairs_if_needed: Callable[[], Array] | None = None
    """Beside a summary, where `may_look_again`."""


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


def may_look_again(n: int, options: Options) -> bool:
    return options.calibration == "auto" and RESAMPLING_LIMIT < n <= SECOND_LOOK_LIMIT


def flip_positions(positions: Array, options: Options) -> dict[str, Array]:
    """The flips to stream, by their key in `Null.flipped`, as each sample's place in the draw.

    A test's own flips go by rank, so leaving a sample out equals never having had it. Shared
    flips go by position in the cohort, so they stay shared where a set omits some samples.
    """
    needed = summary_needed(len(positions), options)
    own = {"own": np.arange(len(positions))} if needed == "flips" else {}
    return own | ({"shared": positions} if options.shared_flips and needed != "pairs" else {})


def of_pair_matrix(pairs: Array, positions: Array, options: Options) -> Null:
    """The `Null` of a pair matrix whose samples stand at ``positions`` in the cohort."""
    shared = {}
    if options.shared_flips:
        totals = flips.flipped_totals(pairs, options.seed, options.n_resamples, positions)
        shared["shared"] = np.concatenate(list(totals))
    return _null_of(pairs, shared)


def _null_of(pairs: Array, flipped: Mapping[str, Array]) -> Null:
    return Null(len(pairs), float(pairs.sum()), float(np.vdot(pairs, pairs)), pairs, None, flipped)


def judge(null: Null, effective: float, options: Options) -> Judgement:
    pvalue = None if options.calibration == "normal" else calibrate(null, options, effective)
    deviation = (2 * null.squares) ** 0.5 if null.squares > 0 else np.inf
    shared = null.flipped["shared"] / deviation if options.shared_flips else None
    return Judgement(pvalue, null.total / deviation, shared)


def calibrate(
    null: Null, options: Options, effective: float = np.inf
) -> tuple[float, Method, bool]:
    """The p-value, its method, and whether it is only an upper bound."""
    if null.squares <= 0:
        return 1.0, Method.EXACT, False
    if options.calibration == "flip" or (
        options.calibration == "auto" and null.n <= RESAMPLING_LIMIT
    ):
        pvalue, method, bound = _resample(null, options)
    else:
        again = may_look_again(null.n, options)
        pvalue = 0.0 if again and effective < FEW_EFFECTIVE else _saddlepoint(null)
        method, bound = Method.SADDLEPOINT, pvalue < SMALLEST_PVALUE
        if again and pvalue < _ROUGH_BELOW:
            pairs = null.pairs if null.pairs_if_needed is None else null.pairs_if_needed()
            assert pairs is not None
            pvalue, method, bound = _resample(_null_of(pairs, {}), options)
    return min(max(pvalue, 2.0 ** (1 - null.n), SMALLEST_PVALUE), 1.0), method, bound


def _saddlepoint(null: Null) -> float:
    spectrum = null.spectrum
    if spectrum is None:
        assert null.pairs is not None
        spectrum = of_pairs(null.pairs, null.squares)
    return saddlepoint_pvalue(spectrum, null.total)


def _resample(null: Null, options: Options) -> tuple[float, Method, bool]:
    tie = flips.TIE * null.squares**0.5
    threshold, count, auto = null.total - tie, options.n_resamples, options.calibration == "auto"
    if null.pairs is None:
        pvalue, hits = flips.sequential_pvalue([null.flipped["own"]], threshold, count)
        return pvalue, Method.FLIP, hits == 0
    if null.n <= ENUMERATION_LIMIT:
        return flips.exact_pvalue(null.pairs, threshold), Method.EXACT, False
    excesses = flips.excesses(null.pairs, threshold, options.seed, count)
    pvalue, hits = flips.sequential_pvalue(excesses, 0.0, count, RELIABLE_HITS * auto)
    if hits >= RELIABLE_HITS or (null.n > RESAMPLING_LIMIT and not auto):
        return pvalue, Method.FLIP, hits == 0

    # These import Numba, which is slow, and most tests never come here.
    from hdsign_dask.stats.pvalues.annealing import annealed_pvalue
    from hdsign_dask.stats.pvalues.splitting import splitting_pvalue

    if auto and (annealed := annealed_pvalue(null.pairs, options.seed)) is not None:
        return annealed, Method.ANNEALING, False
    pvalue, bound = splitting_pvalue(null.pairs, threshold, tie, options.seed)
    return pvalue, Method.SPLITTING, bound
