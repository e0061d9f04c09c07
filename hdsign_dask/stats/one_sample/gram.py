"""The test from inner products of the samples: the n × n form."""

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost, draw_bytes
from hdsign_dask.stats.one_sample.statistic import PairSums, Weighting, finish
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import PValue, Results

_PANEL = 2**17
"""Entries of the cosine matrix to work on at a time, so that temporaries stay in cache."""


def from_grams(
    grams: Array,
    n_features: Array,
    positions: Array,
    options: Options,
    stretch: Array | float = 1.0,
) -> Results:
    """Return the results of a stack of Gram matrices, (tests, rows, rows), which is overwritten.

    NaN on a diagonal marks an omitted sample. ``positions``, (rows,), are the rows' places in the
    cohort. The squared radii are the diagonals times ``stretch``, (tests, rows).
    """
    diagonal = np.arange(grams.shape[1])
    squares = grams[:, diagonal, diagonal] * stretch
    weighting = Weighting.of(squares, options)
    omitted = np.isnan(squares)
    grams[omitted] = grams.transpose(0, 2, 1)[omitted] = grams[:, diagonal, diagonal] = 0.0
    cosines = grams
    inverse = weighting.inverse_radii
    everyone = slice(0, len(diagonal))
    row_sums = np.empty(squares.shape)
    total, spread = np.empty((2, *weighting.log_unit.shape))
    step = max(1, _PANEL // len(diagonal) ** 2)
    for some in (slice(start, start + step) for start in range(0, len(grams), step)):
        cosines[some] *= inverse[some, :, None]
        cosines[some] *= inverse[some, None, :]
        row_sums[some] = cosines[some] @ np.ones(len(diagonal))
        total[some], spread[some] = tile_sums(
            cosines[some], everyone, everyone, weighting[some], row_sums[some]
        )

    def pvalue_of(test: int, weight: int, effective: float) -> PValue:
        away = np.flatnonzero(weighting.radii[test] > 0)
        used = cosines[test] if len(away) == len(diagonal) else cosines[test][np.ix_(away, away)]
        pairs = pair_matrix(used, weighting.k[test, weight, away])
        return SignFlips(positions[away], options).pvalue(Pairs.whole(pairs, effective))

    sums = PairSums(total, spread, row_sums.sum(axis=1))
    return finish(weighting, sums, n_features, pvalue_of, options)


def pair_matrix(cosines: Array, k: Array, k_right: Array | None = None) -> Array:
    """Return A_ij = k_i k_j C_ij, for the whole of C or for a tile whose
    columns have ``k_right``.
    """
    pairs: Array = cosines * k[:, None]
    pairs *= k if k_right is None else k_right
    return pairs


def tile_sums(
    cosines: Array, rows: slice, columns: slice, weighting: Weighting, row_sums: Array
) -> tuple[Array, Array]:
    """Return the total and the spread, each (tests, weights), over one tile of the cosine matrices.

    ``cosines``, (tests, rows, columns), is either on the diagonal, which must be zero, or clear of
    it. ``row_sums``, (tests, n), holds Σ_{j≠i} C_ij over the whole matrices.
    """
    others = weighting.divisor + 1
    means = row_sums / others[:, None]  # t / a
    left_means, right_means = means[:, rows, None], means[:, None, columns]
    k_left, k_right = weighting.k[:, :, rows], weighting.k[:, :, columns]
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
    return total, spread * ((others / weighting.divisor) ** 2)[:, None]


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form, which depends on n alone."""
    matrix = np.full(len(sizes), 8.0 * n * n)
    return Cost(matrix * copies, 4 * matrix + draw_bytes(options))
