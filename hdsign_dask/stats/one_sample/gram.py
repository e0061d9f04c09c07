"""The test from inner products of samples: the n × n form."""

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.finish import PairSums, Samples, finish
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues.calibration import Null, of_pair_matrix

_PANEL = 2**17
"""Entries of the cosine matrix to work on at a time, so that temporaries stay in cache."""


def from_grams(
    grams: Array,
    n_features: Array,
    positions: Array,
    options: Options,
    stretch: Array | float = 1.0,
) -> Verdicts:
    """Finish a stack of Gram matrices, (tests, rows, rows), which is overwritten.

    NaN on a diagonal marks an omitted sample. ``positions`` are the rows' places in the cohort.
    The squared radii are the diagonals times ``stretch``.
    """
    diagonal = np.arange(grams.shape[1])
    squares = grams[:, diagonal, diagonal] * stretch
    samples = Samples.of(squares, options)
    omitted = np.isnan(squares)
    grams[omitted] = grams.transpose(0, 2, 1)[omitted] = grams[:, diagonal, diagonal] = 0.0
    cosines = grams
    inverse = samples.inverse_radii
    everyone = slice(0, len(diagonal))
    row_sums = np.empty(squares.shape)
    total, spread = np.empty((2, *samples.log_unit.shape))
    step = max(1, _PANEL // len(diagonal) ** 2)
    for some in (slice(start, start + step) for start in range(0, len(grams), step)):
        cosines[some] *= inverse[some, :, None]
        cosines[some] *= inverse[some, None, :]
        row_sums[some] = cosines[some] @ np.ones(len(diagonal))
        total[some], spread[some] = tile_sums(
            cosines[some], everyone, everyone, samples[some], row_sums[some]
        )

    def null_of(test: int, weight: int) -> Null:
        away = np.flatnonzero(samples.radii[test] > 0)
        used = cosines[test] if len(away) == len(diagonal) else cosines[test][np.ix_(away, away)]
        pairs = pair_matrix(used, samples.k[test, weight, away])
        return of_pair_matrix(pairs, positions[away], options)

    sums = PairSums(total, spread, row_sums.sum(axis=1))
    return finish(samples, sums, n_features, null_of, options)


def pair_matrix(cosines: Array, k: Array, k_right: Array | None = None) -> Array:
    """A_ij = k_i k_j C_ij."""
    pairs: Array = cosines * k[:, None]
    pairs *= k if k_right is None else k_right
    return pairs


def tile_sums(
    cosines: Array, rows: slice, columns: slice, samples: Samples, row_sums: Array
) -> tuple[Array, Array]:
    """The total and the spread, each (tests, weights), over one tile of the cosine matrices.

    The tile is either on the diagonal, which must be zero, or clear of it. ``row_sums`` holds
    Σ_{j≠i} C_ij over the whole matrices.
    """
    others = samples.divisor + 1
    means = row_sums / others[:, None]  # t / a
    left_means, right_means = means[:, rows, None], means[:, None, columns]
    k_left, k_right = samples.k[:, :, rows], samples.k[:, :, columns]
    q_left, q_right = k_left**2, k_right**2
    total = np.sum((k_left @ cosines) * k_right, axis=2)
    spread = np.zeros(total.shape)
    step = max(1, _PANEL // max(1, cosines.shape[0] * cosines.shape[2]))
    for start in range(0, cosines.shape[1], step):
        panel = slice(start, start + step)
        products = cosines[:, panel] - left_means[:, panel]
        products *= cosines[:, panel] - right_means
        if rows == columns:
            own = np.arange(products.shape[1])
            products[:, own, own + start] = 0.0
        spread += np.sum((q_left[:, :, panel] @ products) * q_right, axis=2)
    return total, spread * ((others / samples.divisor) ** 2)[:, None]
