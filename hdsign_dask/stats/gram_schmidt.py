"""Many small least-squares fits at once, such as one for each feature on its own samples."""

import numpy as np

from hdsign_dask.stats import Array

_REPEATS = 1e-9
"""A column repeats those before it if they leave less than this share of its sum of squares."""


def orthonormalisers(grams: Array, floor: float = 0.0) -> Array:
    """Return the triangular T, (d, d, fits), for which each fit's columns U T are orthonormal.

    ``grams`` is UᵀU, (d, d, fits). A column of T is zero where that of U repeats those before it,
    or adds a sum of squares of at most ``floor``. The fits lie along the last axis, so that the
    loop over the few columns does all fits in each step.
    """
    turns = np.zeros(grams.shape)
    for j in range(len(grams)):
        left = grams[j, j]
        if j:
            along = np.einsum("abf,af->bf", turns[:j, :j], grams[:j, j])
            left = left - np.einsum("bf,bf->f", along, along)
            turns[:j, j] = -np.einsum("abf,bf->af", turns[:j, :j], along)
        turns[j, j] = 1.0
        turns[: j + 1, j] /= np.sqrt(np.where(left > _REPEATS * grams[j, j] + floor, left, np.inf))
    return turns


def weighted_grams(columns: Array, weights: Array) -> Array:
    """Return Uᵀ diag(w) U, (d, d, fits), for U of shape (n, d) and each w of (n, fits)."""
    d = columns.shape[1]
    grams = np.empty((d, d, weights.shape[1]))
    for j in range(d):
        grams[j, j:] = grams[j:, j] = (columns[:, j:].T * columns[:, j]) @ weights
    return grams
