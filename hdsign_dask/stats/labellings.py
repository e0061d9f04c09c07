"""The ways to deal the samples' labels anew within strata: counted, listed, and drawn."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from hdsign_dask.stats import Array

BATCH = 256
_MOST_LISTED_LABELS = 2**22
_CACHED_ROWS = 256


class Labellings:
    """The labellings of n samples, whose labels move only within their strata."""

    def __init__(self, values: Array, strata: Array, grouped: bool) -> None:
        """Take ``values``, (n, k), to deal as whole rows. If ``grouped``, they mark groups."""
        self._strata, self._grouped = strata, grouped
        rounded = (values / np.abs(values).max()).round(12) + 0.0
        _, first, labels = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        self._table, self._labels = values[first], labels.ravel()
        self._sizes = Counter(zip(strata.tolist(), self._labels.tolist(), strict=True))

    @cached_property
    def count(self) -> float:
        """The number of distinct labellings."""
        ways = sum(math.lgamma(size + 1) for size in np.bincount(self._strata).tolist())
        ways -= sum(math.lgamma(size + 1) for size in self._sizes.values())
        return float(round(math.exp(ways))) if ways < 700 else math.inf

    @cached_property
    def equal_share(self) -> float:
        """The share of labellings that ask the observed question: equal groups swap, or g is -g."""
        if self._grouped:
            strata = range(self._strata.max() + 1)
            groups = (tuple(self._sizes[s, g] for s in strata) for g in range(len(self._table)))
            equals = math.prod(map(math.factorial, Counter(groups).values()))
        else:
            values = self._table[self._labels]
            means = [np.bincount(self._strata, column) for column in values.T]
            values = values - (means / np.bincount(self._strata)).T[self._strata]
            values = (values / max(np.abs(values).max(), 1e-300)).round(9)
            up, down = (v[np.lexsort((*v.T, self._strata))] for v in (values, -values))
            equals = 1 + np.array_equal(up, down)
        return min(1.0, math.exp(math.log(equals) - math.log(self.count)))

    def can_list(self, most: int) -> bool:
        """Return whether there are at most ``most`` labellings, and few enough to
        hold in memory.
        """
        return self.count <= min(most, _MOST_LISTED_LABELS / len(self._labels))

    def listed(self) -> Iterator[Array]:
        """Yield the values under every labelling, in batches of (k, n, labellings)."""
        labels = _all(self)
        step = max(BATCH, 2**15 // len(labels))
        for start in range(0, labels.shape[1], step):
            yield self._table.T[:, labels[:, start : start + step]]

    def drawn(self, seed: int, count: int, positions: Array) -> Iterator[Array]:
        """Yield the same for ``count`` random labellings of the samples at increasing
        ``positions``.

        Labels go by the rank of a key that depends on the seed and the position alone, so tests
        that omit different samples still get nearly the same labellings.
        """
        draw = _draw if positions[-1] < _CACHED_ROWS else _draw.__wrapped__
        for batch, start in enumerate(range(0, count, BATCH)):
            labels = draw(self, seed, batch, positions.astype(np.int64).tobytes())
            yield self._table.T[:, labels[:, : count - start]]

    def _blank(self, count: int) -> Array:
        return np.empty((count, len(self._labels)), np.min_scalar_type(len(self._table)))


@lru_cache(maxsize=96)
def _draw(labellings: Labellings, seed: int, batch: int, places: bytes) -> Array:
    """Return the labels, (n, `BATCH`), of one numbered batch of random labellings."""
    positions, strata = np.frombuffer(places, np.int64), labellings._strata
    keys = np.random.default_rng([seed, batch, 1]).random((positions[-1] + 1, BATCH))[positions]
    labels = labellings._blank(BATCH)
    in_order = labellings._labels[np.lexsort((labellings._labels, strata))]
    np.put_along_axis(labels, np.argsort(np.add(keys.T, strata, order="C")), in_order, axis=1)
    return np.ascontiguousarray(labels.T)


@lru_cache(maxsize=4)
def _all(labellings: Labellings) -> Array:
    """Return the labels of every labelling, (n, labellings).

    Each label in turn takes every choice of the places that are still free in its stratum.
    """
    labels = labellings._blank(1)
    for stratum in np.unique(labellings._strata).tolist():
        sizes = sorted((size, g) for (s, g), size in labellings._sizes.items() if s == stratum)
        free: Array = np.flatnonzero(labellings._strata == stratum).astype(np.int32)
        labels[:, free] = sizes[-1][1]
        free = np.tile(free, (len(labels), 1))
        for size, label in sizes[:-1]:
            choices = np.array(list(itertools.combinations(range(free.shape[1]), size)))
            taken: Array = np.zeros((len(choices), free.shape[1]), bool)
            np.put_along_axis(taken, choices, True, axis=1)
            taken = np.tile(taken, (len(labels), 1))
            labels, free = (np.repeat(one, len(choices), axis=0) for one in (labels, free))
            np.put_along_axis(labels, free[taken].reshape(len(labels), size), label, axis=1)
            free = free[~taken].reshape(len(labels), -1)
    return np.ascontiguousarray(labels.T)
