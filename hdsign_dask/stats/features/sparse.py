"""The test for a few large shifts: the largest standardised score of any feature.

It takes two sweeps over the columns. The first gives the observed score and that under the first
draws, which decide most null tests. The second takes the other draws, or the features' own tails.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from hdsign_dask.stats import Array
from hdsign_dask.stats.features.tails import tails
from hdsign_dask.stats.model import FittedModel, Scores
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.flips import enough_hits, sequential_pvalue
from hdsign_dask.stats.pvalues.resampler import RELIABLE_HITS, Drawer
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import SMALLEST_PVALUE, Method, PValue, Tested, may_stall_below
from hdsign_dask.stats.values import Values

FIRST_BATCHES = 4
_MOST_SIGNS = 2**18
_PANEL = 2**19
"""Scores to hold at a time, so that they are still in the cache when the largest is sought."""


@dataclass(frozen=True)
class Largest:
    """An array of maxima over the features. Adding those of two blocks takes the larger ones."""

    values: Array

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.values, other.values))


class FirstSweep(NamedTuple):
    """The sums of the first sweep. Those of blocks of columns add up."""

    observed: Largest
    drawn: Largest
    """The largest score under each of the first draws."""
    n_features: int
    """The features that have a score."""
    k: Largest
    """The number of tested columns."""


class SecondSweep(NamedTuple):
    """The sums of the second sweep. Those of blocks of columns add up."""

    drawn: Largest
    """The largest score under each of the remaining draws."""
    shared: Largest
    """The same under the draws that all sets share."""
    tails: float
    """The sum of the features' own p-values."""
    f_test: Largest
    """Minus the smallest of the features' F-type p-values."""


class Needs(NamedTuple):
    """What the second sweep has to do."""

    threshold: float
    """The observed score, less what counts as a tie."""
    draws: bool
    tails: bool
    f_test: bool

    @property
    def has_work(self) -> bool:
        return self.draws or self.tails or self.f_test


def first_sweep(model: FittedModel, values: Values, options: Options) -> FirstSweep:
    """Return the share of some whole columns, (rows, features), in the first sweep."""
    scores, resampler = model.scores(values), model.resampler
    terms, observed = scores.terms, scores.observed
    if observed is None:
        observed = np.linalg.norm((resampler.observed.mT @ terms)[:, 0], axis=0)
    count = 0 if options.calibration == "normal" else None if resampler.listed else FIRST_BATCHES
    drawn = _largest(scores, resampler, itertools.islice(resampler.batches(), count))
    k = Largest(np.array(max(len(terms), len(resampler.observed))))
    return FirstSweep(Largest(observed.max()), drawn, int(terms.any(axis=(0, 1)).sum()), k)


def needs(model: FittedModel, first: FirstSweep, options: Options) -> Needs:
    """Return what is left to do after the first sweep."""
    resampler, observed = model.resampler, float(first.observed.values)
    tie = 2 * (len(model.places) * first.k.values) ** 0.5 / (resampler.unit or np.inf)
    threshold = observed * (1 - 1e-9) - float(tie)
    hits = np.count_nonzero(first.drawn.values >= threshold)
    decided = resampler.listed or hits >= enough_hits(options.n_resamples)
    expected = may_stall_below(model.near_limit) * first.drawn.values.size
    may_be_near = bool(model.near_limit and hits <= 2 * expected + 5)
    if decided or options.calibration == "normal":
        return Needs(threshold, draws=False, tails=False, f_test=may_be_near)
    # With more hits than these, all the draws are sure to bring enough.
    few = bool(hits / len(first.drawn.values) * options.n_resamples < 4 * RELIABLE_HITS)
    bounded = few and isinstance(resampler, SignFlips) and options.calibration == "auto"
    out_of_reach = normal_pvalue(model, first) * options.n_resamples < 1 and hits == 0
    return Needs(threshold, draws=not (bounded and out_of_reach), tails=bounded, f_test=may_be_near)


def second_sweep(
    model: FittedModel, values: Values, needs: Needs, options: Options
) -> SecondSweep | None:
    """Return the share of some whole columns in the second sweep, or None if it has no work."""
    if not (needs.has_work or options.shared_draws):
        return None
    scores, resampler, total = model.scores(values), model.resampler, 0.0
    rest = itertools.islice(resampler.batches(), FIRST_BATCHES, None) if needs.draws else ()
    shared = resampler.batches(shared=True) if options.shared_draws else ()
    if needs.tails and isinstance(resampler, SignFlips):
        total = float(tails(scores.terms, needs.threshold * resampler.typical_length).sum())
    drawn = _largest(scores, resampler, rest)
    smallest = model.tail_pvalues(values).min() if needs.f_test else 1.0
    shared_scores = _largest(scores, resampler, shared)
    return SecondSweep(drawn, shared_scores, total, Largest(-np.array(smallest)))


def finish(
    model: FittedModel, first: FirstSweep, second: SecondSweep | None, options: Options
) -> Tested:
    """Return the numbers of the test, from the sums of both sweeps."""
    observed, to_z, resampler = float(first.observed.values), model.freedom**0.5, model.resampler
    threshold, _, bounded, _ = needs(model, first, options)
    drawn = [first.drawn.values, *([] if second is None else [second.drawn.values])]
    if options.calibration == "normal":
        pvalue = PValue()
    elif resampler.listed:
        pvalue = PValue(float(np.mean(drawn[0] >= threshold)), resampler.method)
    else:
        share, hits = sequential_pvalue(drawn, threshold, options.n_resamples)
        pvalue = PValue(share, resampler.method, hits == 0)
        if bounded and second is not None and hits < RELIABLE_HITS and second.tails < share:
            pvalue = PValue(max(second.tails, SMALLEST_PVALUE), Method.SADDLEPOINT, True)
    if second is not None:
        bonferroni = -float(second.f_test.values) * max(first.n_features, 1)
        pvalue = pvalue.or_f_test(bonferroni, model.smallest_pvalue, model.near_limit)
    shared = None if second is None else second.shared.values * to_z
    pvalue = pvalue._replace(score=threshold * to_z, shared=shared)
    return Tested(observed**2, observed * to_z, normal_pvalue(model, first), pvalue)


def normal_pvalue(model: FittedModel, first: FirstSweep) -> float:
    """Return the p-value as if the features were independent, and each one's score normal."""
    own = min(chdtrc(first.k.values, model.freedom * first.observed.values**2), 1 - 1e-16)
    return float(-np.expm1(max(first.n_features, 1) * np.log1p(-own)))


def _largest(known: Scores, resampler: Drawer, batches: Iterable[Array]) -> Largest:
    """Return the largest score under each draw, (draws,).

    Whole numbers keep the rounding errors of other chunks from moving one score past another.
    """
    if known.largest is not None:
        return Largest(np.concatenate([np.zeros(0), *map(known.largest, batches)]))
    found, values, unit, scores = [np.zeros(0)], None, resampler.unit, known.terms
    for batch in _joined(batches, max(scores.shape[1], 1)):
        if values is None:
            values = scores if unit is None else np.rint(scores * unit).astype(np.float32)
        signs, peaks = batch.astype(values.dtype, copy=False), np.zeros(batch.shape[2])
        step = max(1, _PANEL // batch.shape[2])
        for start in range(0, values.shape[2], step):
            drawn = values[:, :, start : start + step].mT @ signs
            if len(drawn) == 1:
                largest = np.abs(drawn[0], out=drawn[0]).max(axis=0)
            else:
                largest = np.sqrt(np.square(drawn, dtype=np.float64).sum(axis=0).max(axis=0))
            np.maximum(peaks, largest, out=peaks)
        found.append(peaks / resampler.lengths(batch) / (unit or 1))
    return Largest(np.concatenate(found))


def _joined(batches: Iterable[Array], n: int) -> Iterator[Array]:
    """Yield several batches at a time as one, for which the matrix product is faster."""
    batches, count = iter(batches), min(FIRST_BATCHES, max(1, _MOST_SIGNS // (256 * n)))
    while some := list(itertools.islice(batches, count)):
        yield some[0] if len(some) == 1 else np.concatenate(some, axis=2)
