"""Size factors of counts, by the median of ratios (Anders and Huber, Genome Biology 2010).

Three sweeps over whole columns, (samples, features), give each sample's exact median without
holding its ratios: for the depths, for a histogram of the ratios, and for those in the middle bin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

FEWEST_WITHOUT_ZERO = 50


class Depths(NamedTuple):
    """Each sample's total count and its number of values, (samples,). Those of blocks add up."""

    totals: Array
    seen: Array
    zeros: int
    """How many of all the counts are 0."""

    @staticmethod
    def of(x: Array) -> "Depths":
        """Return the depths of some whole columns, (samples, features)."""
        return Depths(
            np.nansum(x, axis=1),
            np.count_nonzero(~np.isnan(x), axis=1),
            int(np.count_nonzero(x == 0)),
        )

    @property
    def relative(self) -> Array:
        """Each sample's mean count over the mean of all, or NaN if all its values are missing."""
        depths: Array = self.totals / np.where(self.seen > 0, self.seen, np.nan)
        return depths / float(np.nanmean(depths))


class Histograms(NamedTuple):
    """The sums of the second sweep. Those of blocks add up."""

    kept: list[Array]
    """Whether each feature passes the filter, in pieces."""
    n_whole: int
    """How many of the kept features have no zero."""
    counts: Array
    """The log ratios in each bin, (2, samples, bins), of the features without a zero and the
    others.
    """

    @property
    def n_kept(self) -> int:
        return sum(int(piece.sum()) for piece in self.kept)

    @property
    def only_whole(self) -> bool:
        """Whether enough features have no zero for the size factors to rest on them alone."""
        return self.n_whole >= min(FEWEST_WITHOUT_ZERO, self.n_kept / 2)

    @property
    def used(self) -> Array:
        """The histograms of the ratios that the size factors rest on, (samples, bins)."""
        return np.asarray(self.counts[0] if self.only_whole else self.counts.sum(axis=0))


@dataclass(frozen=True)
class Ratios:
    """Takes the ratios of counts to their features' geometric means, given the samples' depths."""

    depths: Array
    min_count: float
    bins: int

    def histograms(self, x: Array) -> Histograms:
        """Return the histograms of the log ratios of some whole columns, (samples, features)."""
        kept, whole, _, places = self._of(x)
        size = len(x) * (self.bins + 1)
        places += np.arange(0, size, self.bins + 1)[:, None] + size * ~whole
        counts = np.bincount(places.ravel(), minlength=2 * size).astype(np.int32)
        return Histograms([kept], int(whole.sum()), counts.reshape(2, len(x), -1)[..., :-1])

    def between(self, ends: Array, only_whole: bool, x: Array) -> list[tuple[Array, Array]]:
        """Return the sample and the log ratio of each value in the bins between ``ends``, (samples,
        2).
        """
        _, whole, logs, places = self._of(x)
        inside = (places >= ends[:, :1]) & (places <= ends[:, 1:]) & (whole | (not only_whole))
        return [(np.nonzero(inside)[0].astype(np.int32), logs[inside])]

    def _of(self, x: Array) -> tuple[Array, ...]:
        """Return which features are kept, which of those have no zero, their log
        ratios and bins.
        """
        seen = ~np.isnan(x)
        means = np.nan_to_num(1 / self.depths) @ np.where(seen, x, 0.0) / seen.sum(axis=0)
        kept = means >= self.min_count * (1 - 1e-12)
        x = x[:, kept]
        positive = x > 0
        logs = np.log(np.where(positive, x, 1.0))
        numbers = positive.sum(axis=0)
        logs -= logs.sum(axis=0) / numbers
        # The bins are finest about the sample's depth, where its median will be.
        away = logs - np.log(self.depths)[:, None]
        places = (away / (np.abs(away) + 0.25) + 1) * (self.bins / 2)
        places = np.where(positive, places, self.bins).astype(np.int64)
        return kept, numbers == np.count_nonzero(self.depths > 0), logs, places


def middle_bins(counts: Array) -> tuple[Array, Array]:
    """Return the bins of each sample's two middle ratios, and their ranks within those bins.

    ``counts`` is (samples, bins), and both results are (samples, 2).
    """
    reached = np.cumsum(counts, axis=1)
    ranks = (reached[:, -1:] - np.array([1, 0])) // 2
    ends = np.column_stack([np.sum(reached <= rank[:, None], axis=1) for rank in ranks.T])
    before = np.where(np.arange(counts.shape[1]) < ends[:, :1], counts, 0).sum(axis=1)
    return np.minimum(ends, counts.shape[1] - 1), ranks - before[:, None]


def medians(parts: list[tuple[Array, Array]], ranks: Array) -> Array:
    """Return each sample's median ratio, or NaN if it has none, from what `Ratios.between` gave."""
    samples, logs = map(np.concatenate, zip(*parts, strict=True))
    sizes = np.bincount(samples, minlength=len(ranks))
    places = np.where(sizes[:, None] > 0, (np.cumsum(sizes) - sizes)[:, None] + ranks, -1)
    found: Array = np.exp(np.append(logs[np.lexsort((logs, samples))], np.nan)[places].mean(axis=1))
    return found
