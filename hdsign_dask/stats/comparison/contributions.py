"""The statistic of a comparison, split by feature."""

from dataclasses import dataclass

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.centring import own_terms
from hdsign_dask.stats.comparison.whitening import Whitening


@dataclass(frozen=True)
class Shares:
    """ΣA = Σ(centre(C) ∘ M), so a feature's share needs its own column of Y alone."""

    places: Array
    views: list[Whitening]
    own: list[Array]
    """For each weight, the d that centres C."""

    @staticmethod
    def of(places: Array, views: list[Whitening]) -> "Shares":
        own = [own_terms(view.basis, view.own_contrast[:, None])[:, 0] for view in views]
        return Shares(places, views, own)

    def __call__(self, x: Array) -> Array:
        """For whole columns of residuals: (weights, columns)."""
        x, shares = x if len(x) == len(self.places) else x[self.places], []
        for view, own in zip(self.views, self.own, strict=True):
            y = view.project(x * view.scales[:, None])
            pairs = np.sum((view.contrasts.T @ y) ** 2, axis=0) - own @ np.square(y, out=y)
            shares.append(pairs / view.divisor(own))
        return np.array(shares)
