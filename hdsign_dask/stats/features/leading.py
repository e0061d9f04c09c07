"""The features with the largest shares of a statistic."""

from dataclasses import dataclass

import numpy as np

from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Top:
    """At most ``count`` features, the largest share first. Adding two keeps the largest of both."""

    count: int
    shares: Array
    features: Array
    """Their flat positions."""
    up: Array

    @staticmethod
    def of(count: int, shares: Array, features: Array, up: Array) -> "Top":
        """Return the ``count`` largest of some features. All three arrays are (features,)."""
        if len(shares) > 32 * count:
            near = np.flatnonzero(shares >= np.partition(shares, -count)[-count])
            shares, features, up = shares[near], features[near], up[near]
        order = np.lexsort((features, -shares))[:count]
        return Top(count, shares[order], features[order], up[order])

    def __add__(self, other: "Top") -> "Top":
        pairs = (self.shares, other.shares), (self.features, other.features), (self.up, other.up)
        return Top.of(self.count, *map(np.concatenate, pairs))

    def codes(self) -> Array:
        """Return the positions, (count,), from 1 and negative for a feature that went down, then
        zeros.

        A feature without a positive share moved no more than chance would have it, and gets a zero.
        """
        codes = np.zeros(self.count, np.int64)
        codes[: len(self.up)] = (self.features + 1) * (2 * self.up - 1) * (self.shares > 0)
        return codes


def went_up(shifts: Array) -> Array:
    """Return whether each feature went up, from its shifts, (k, features).

    Of several groups, the one that lies farthest from the reference decides.
    """
    up: Array = shifts[0] > 0 if len(shifts) == 1 else shifts.max(axis=0) > -shifts.min(axis=0)
    return up
