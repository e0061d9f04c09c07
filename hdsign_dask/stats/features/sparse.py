"""The test for a few large shifts: the largest standardised score of any feature.

It takes two sweeps over the columns. The first gives the observed score and that under the first
draws, which settle most null tests. The second takes the other draws, or the features' own tails.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from hdsign_dask.stats import Array
from hdsign_dask.stats.features.lens import Draws, Flips, Lens
from hdsign_dask.stats.features.tails import tails
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method
from hdsign_dask.stats.pvalues.calibration import RELIABLE_HITS, SMALLEST_PVALUE
from hdsign_dask.stats.pvalues.flips import enough_hits, sequential_pvalue

FIRST_BATCHES = 4
_MOST_SIGNS = 2**18
_PANEL = 2**19
"""Scores to hold at a time, so that they are still in the cache when the largest is sought."""


class Found(NamedTuple):
    """What an alternative adds to one test."""

    statistic: float
    z: float
    pvalue_normal: float
    pvalue: tuple[float, Method, bool] | None
    """As in `Judgement`, like the others."""
    score: float
    shared: Array | None


@dataclass(frozen=True)
class Peaks:
    """The largest score under each of some draws. Blocks of columns add up."""

    values: Array

    def __add__(self, other: "Peaks") -> "Peaks":
        return Peaks(np.maximum(self.values, other.values))


class First(NamedTuple):
    observed: Peaks
    drawn: Peaks
    n_features: int
    k: Peaks


class Second(NamedTuple):
    drawn: Peaks
    shared: Peaks
    tails: float


class Wanted(NamedTuple):
    """Of the second sweep."""

    level: float
    """The observed score, less what counts as a tie."""
    draws: bool
    tails: bool


def first_sweep(lens: Lens, x: Array, options: Options) -> First:
    vectors, draws = lens.vectors(x), lens.draws
    observed = np.linalg.norm((draws.observed.mT @ vectors)[:, 0], axis=0)
    count = 0 if options.calibration == "normal" else None if draws.listed else FIRST_BATCHES
    drawn = _peaks(vectors, draws, itertools.islice(draws.batches(), count))
    k = Peaks(np.array(max(len(vectors), len(draws.observed))))
    return First(Peaks(observed.max()), drawn, int(np.count_nonzero(vectors.any(axis=(0, 1)))), k)


def wanted(lens: Lens, first: First, options: Options) -> Wanted:
    draws, observed = lens.draws, float(first.observed.values)
    tie = 0.0 if draws.unit is None else 2 * (len(lens.places) * first.k.values) ** 0.5 / draws.unit
    level = observed * (1 - 1e-9) - float(tie)
    hits = np.count_nonzero(first.drawn.values >= level)
    if draws.listed or options.calibration == "normal" or hits >= enough_hits(options.n_resamples):
        return Wanted(level, False, False)
    # With more hits than these, all the draws are sure to bring enough.
    few = bool(hits / len(first.drawn.values) * options.n_resamples < 4 * RELIABLE_HITS)
    bounded = few and isinstance(draws, Flips) and options.calibration == "auto"
    out_of_reach = _normal_pvalue(lens, first) * options.n_resamples < 1 and hits == 0
    return Wanted(level, not (bounded and out_of_reach), bounded)


def second_sweep(lens: Lens, x: Array, wanted: Wanted, options: Options) -> Second | None:
    if not (wanted.draws or wanted.tails or options.shared_flips):
        return None
    vectors, draws, total = lens.vectors(x), lens.draws, 0.0
    rest = itertools.islice(draws.batches(), FIRST_BATCHES, None) if wanted.draws else ()
    shared = draws.batches(shared=True) if options.shared_flips else ()
    if wanted.tails and isinstance(draws, Flips):
        total = float(tails(vectors, wanted.level * draws.typical_length).sum())
    return Second(_peaks(vectors, draws, rest), _peaks(vectors, draws, shared), total)


def finish(lens: Lens, first: First, second: Second | None, options: Options) -> Found:
    observed, to_z = float(first.observed.values), lens.freedom**0.5
    level, _, bounded = wanted(lens, first, options)
    drawn = [first.drawn.values, *([] if second is None else [second.drawn.values])]
    pvalue: tuple[float, Method, bool] | None = None
    if options.calibration != "normal" and lens.draws.listed:
        pvalue = float(np.mean(drawn[0] >= level)), lens.draws.method, False
    elif options.calibration != "normal":
        share, hits = sequential_pvalue(drawn, level, options.n_resamples)
        pvalue = share, lens.draws.method, hits == 0
        if bounded and second is not None and hits < RELIABLE_HITS and second.tails < share:
            pvalue = max(second.tails, SMALLEST_PVALUE), Method.SADDLEPOINT, True
    shared = None if second is None else second.shared.values * to_z
    normal = _normal_pvalue(lens, first)
    return Found(observed**2, observed * to_z, normal, pvalue, level * to_z, shared)


def _normal_pvalue(lens: Lens, first: First) -> float:
    """As if the features were independent, and each one's score normal."""
    own = min(chdtrc(first.k.values, lens.freedom * first.observed.values**2), 1 - 1e-16)
    return float(-np.expm1(max(first.n_features, 1) * np.log1p(-own)))


def _peaks(vectors: Array, draws: Draws, batches: Iterable[Array]) -> Peaks:
    """Whole numbers keep the rounding errors of other chunks from moving a score past another."""
    found, values, unit = [np.zeros(0)], None, draws.unit
    for batch in _joined(batches, vectors.shape[1]):
        if values is None:
            values = vectors if unit is None else np.rint(vectors * unit).astype(np.float32)
        signs, peaks = batch.astype(values.dtype, copy=False), np.zeros(batch.shape[2])
        step = max(1, _PANEL // batch.shape[2])
        for start in range(0, values.shape[2], step):
            scores = values[:, :, start : start + step].mT @ signs
            if len(scores) == 1:
                largest = np.abs(scores[0], out=scores[0]).max(axis=0)
            else:
                largest = np.sqrt(np.square(scores, dtype=np.float64).sum(axis=0).max(axis=0))
            np.maximum(peaks, largest, out=peaks)
        found.append(peaks / draws.lengths(batch) / (unit or 1))
    return Peaks(np.concatenate(found))


def _joined(batches: Iterable[Array], n: int) -> Iterator[Array]:
    """Several at a time, for which the product is faster."""
    batches, count = iter(batches), min(FIRST_BATCHES, max(1, _MOST_SIGNS // (256 * n)))
    while some := list(itertools.islice(batches, count)):
        yield some[0] if len(some) == 1 else np.concatenate(some, axis=2)
