"""The statistic, split by feature."""

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.finish import Samples
from hdsign_dask.stats.options import MIN_SAMPLES


def feature_shares(x: Array, samples: Samples) -> Array:
    """((Σ_i v_if)² - Σ_i v_if²) / (n(n-1)) for whole columns of one test, (weights, columns)."""
    n, shares = int(samples.n[0]), []
    if n < MIN_SAMPLES:
        return np.full((samples.k.shape[1], x.shape[1]), np.nan)
    for k, log_unit in zip(samples.k[0], samples.log_unit[0], strict=True):
        vectors = x * (k * samples.inverse_radii[0])[:, None]
        # The heaviest row is kept out of the square, where its own term would drown the pairs.
        heaviest = vectors[np.argmax(np.abs(k))].copy()
        vectors[np.argmax(np.abs(k))] = 0.0
        rest = vectors.sum(axis=0)
        pairs = rest * (rest + 2 * heaviest) - np.einsum("if,if->f", vectors, vectors)
        shares.append(pairs * np.exp(2 * log_unit) / (n * (n - 1)))
    return np.array(shares)
