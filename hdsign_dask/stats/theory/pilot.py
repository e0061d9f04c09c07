"""Estimate a `Population` from the inner products of pilot samples."""

import numpy as np

from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array
from hdsign_dask.stats.theory.power import Population

MIN_SAMPLES, MAX_SAMPLES = 5, 2000
_REFITS = 8


def from_gram(gram: Array, n_features: int) -> Population:
    """Return the population that the pilot's Gram matrix, (n, n), suggests.

    Radii about the unknown centre come from |x_i - x_j|² ≈ r_i² + r_j², which no shift changes. The
    fit is least squares, weighted by 1 / (r_i² r_j²). Its residuals are -2 r_i r_j C_ij.
    """
    n, squares = len(gram), gram.diagonal()
    if n < MIN_SAMPLES:
        raise InputError(f"A pilot needs at least {MIN_SAMPLES} samples, and there are {n}.")
    distances = squares[:, None] + squares - 2 * gram
    off = 1 - np.eye(n)
    nearest = np.min(distances, axis=1, where=off > 0, initial=np.inf)
    if nearest.min() <= 1e-12 * np.median(squares):
        raise InputError(
            "Some samples of the pilot are equal, so their spread cannot be estimated."
        )
    unit = np.median(distances)
    distances, nearest = distances / unit, nearest / unit
    fitted = nearest / 2
    for _ in range(_REFITS):
        weights = off / np.outer(fitted, fitted)
        solved = np.linalg.solve(
            np.diag(weights.sum(axis=1)) + weights, np.sum(weights * distances, axis=1)
        )
        # A radius far below the distance to the nearest sample is lost in the noise.
        fitted = np.maximum(solved, nearest / n)
    weights = off / np.outer(fitted, fitted)
    residuals = (distances - solved[:, None] - solved) / 2
    cosine_variance = float(np.sum(weights * residuals**2)) / (n * (n - 3))
    shift_squared = max(float(np.sum(weights * gram) / weights.sum()), 0.0)
    return Population(
        f"pilot of {n} samples",
        n_features,
        max(cosine_variance, 1 / n_features),
        np.sqrt(fitted * unit),
        np.full(n, 1 / n),
        observed_shift=(shift_squared / n_features) ** 0.5,
    )
