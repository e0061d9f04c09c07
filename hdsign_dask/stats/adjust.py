"""Adjust the p-values of a family of tests for their number."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

_TIE = 1e-10
"""Scores this close are ties, and count."""


def adjust_pvalues(pvalues: Array, method: str) -> Array:
    """Return the p-values, (tests,), adjusted by ``bh``, ``by``, ``holm`` or ``none``. NaN is left
    out.
    """
    adjusted = np.array(pvalues, dtype=float)
    tested = np.flatnonzero(~np.isnan(adjusted))
    if method == "none" or len(tested) == 0:
        return adjusted
    if method == "holm":
        order = tested[np.argsort(adjusted[tested])]
        steps = adjusted[order] * np.arange(len(order), 0, -1)
        adjusted[order] = np.minimum(np.maximum.accumulate(steps), 1.0)
    else:
        from scipy.stats import false_discovery_control  # Slow to import.

        adjusted[tested] = false_discovery_control(adjusted[tested], method=method)
    return adjusted


class Exceedances(NamedTuple):
    """All that the step-down maximum needs of a sets × flips table of scores.

    A flip counts against the observed score s if some set with an observed score of at most s
    reaches s under it. So each set and flip covers the interval from the observed to the flipped
    score, and only the union of a flip's intervals matters. That is a few intervals a flip,
    however many sets there are.
    """

    flip: Array
    low: Array
    high: Array

    @staticmethod
    def of(scores: Array, flipped: Array) -> "Exceedances":
        """Return the intervals of observed ``scores``, (sets,), and ``flipped`` ones, (sets,
        flips).
        """
        order = np.argsort(scores)[: np.count_nonzero(~np.isnan(scores))]
        scores, flipped = scores[order], flipped[order] + _TIE
        record = (flipped == np.maximum.accumulate(flipped, axis=0)) & (flipped >= scores[:, None])
        sets, flip = np.nonzero(record)
        return Exceedances._disjoint(flip, scores[sets], flipped[sets, flip])

    @staticmethod
    def union(parts: Sequence["Exceedances"]) -> "Exceedances":
        """Return the intervals of all ``parts``, merged so that they are disjoint
        within each flip.
        """
        if len(parts) == 1:
            return parts[0]
        return Exceedances._disjoint(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def _disjoint(flip: Array, low: Array, high: Array) -> "Exceedances":
        # Sorted apart, a flip's starts and ends leave a gap exactly where its union has one.
        by_low = np.lexsort((low, flip))
        flip, low, high = flip[by_low], low[by_low], high[np.lexsort((high, flip))]
        opens = np.ones(len(flip), bool)
        opens[1:] = (flip[1:] != flip[:-1]) | (low[1:] > high[:-1])
        return Exceedances(flip[opens], low[opens], high[np.roll(opens, -1)])


def step_down_maximum(scores: Array, pvalues: Array, found: Exceedances, flips: int) -> Array:
    """Return Westfall and Young's adjusted p-values, (sets,), which are never below
    the raw ones.
    """
    adjusted = np.full(len(scores), np.nan)
    order = np.argsort(-scores)[: np.count_nonzero(~np.isnan(scores))]
    begun = np.searchsorted(np.sort(found.low), scores[order], side="right")
    ended = np.searchsorted(np.sort(found.high), scores[order], side="left")
    adjusted[order] = np.maximum.accumulate((begun - ended + 1) / (flips + 1))
    np.maximum(adjusted, pvalues, out=adjusted)
    return adjusted
