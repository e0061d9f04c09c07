"""What a screen learns from all features of the cohort, before any set is tested."""

from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array


class Yardstick(NamedTuple):
    """What the competitive test measures a set against, under one weight."""

    steadying: float = 0.0
    """What is added to each feature's sum of squares."""
    cap: float = np.inf
    """The largest score."""
    means: Array = np.zeros(0)
    """The mean score of all features, as observed and then under each draw, (1 + draws,)."""
    excess: Array = np.zeros(2)
    """x₂ and x₃: how far real effects spread and skew the scores beyond what the draws do."""
    weight: float = 0.0
    """The sum of the weights of the features that have a score."""


class Background(NamedTuple):
    """The samples and the features of one slice and group, whatever set is tested."""

    radii: Array
    """The radius of each of the test's rows, (rows,), or NaN for a sample that is left out."""
    n_features: int
    yardsticks: tuple[Yardstick, ...] = ()
    """For a competitive screen, one for each plain weight, unless the test cannot be made."""

    def radii_of(self, places: Array, floor: float) -> Array:
        """Return the radii of the rows at ``places``, with none below a share of their mean."""
        radii = self.radii[places]
        mean = radii[radii > 0].mean() if (radii > 0).any() else 1.0
        return np.where(np.isnan(radii), mean, np.maximum(radii, floor * mean))
