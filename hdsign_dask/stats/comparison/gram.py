"""The comparison from the inner products of the samples: the n × n form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import f_test, radii
from hdsign_dask.stats.comparison.statistic import PairSums, finish, refused
from hdsign_dask.stats.comparison.whitening import Whitening, whitenings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.effects import alike
from hdsign_dask.stats.model import Cost, ProductStep, Samples, draw_bytes
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips
from hdsign_dask.stats.results import PValue, Results, stacked

FEW_BYTES = 7 * 8 * RESAMPLING_LIMIT**2
"""The memory of a test on another route that omissions leave so small that it ends in this form."""

_PANEL = 2**18
"""Entries of the Gram matrices to work on at a time, so that temporaries stay in cache."""


TestStack = Callable[[DesignMatrices, Array, Array, Options], Results]
"""Tests Gram matrices on the samples of a sound design, given their numbers of features."""


def by_design(
    grams: Array, rows: Array, options: Options, stretch: Array | float
) -> Iterator[tuple[list[int], DesignMatrices, Array]]:
    """Yield small stacks of the tests that have the same samples, and so the same design.

    ``grams`` is (tests, rows, rows), and NaN on a diagonal or in ``stretch`` omits a sample.
    Each stack comes as the numbers of its tests, their design, and their Gram matrices on its n
    samples.
    """
    for tests, omitted in alike(np.isnan(np.einsum("tii->ti", grams) * stretch)):
        matrices = options.design.on(rows, omitted)
        places, step = matrices.places, 1 if matrices.flaw else _PANEL // len(matrices) ** 2 or 1
        for some in (tests[start : start + step] for start in range(0, len(tests), step)):
            own = grams if len(some) == len(grams) else grams[some]
            own = own[:, places[:, None], places] if len(matrices.unused) else own
            yield some, matrices, own


def from_grams(
    grams: Array,
    n_features: Array,
    rows: Array,
    options: Options,
    stretch: Array | float = 1.0,
    test: TestStack | None = None,
) -> Results:
    """Return the results of a stack of Gram matrices, (tests, rows, rows).

    ``rows`` are their samples' places in the cohort. NaN on a diagonal omits a sample. Another
    model may give its own ``test``.
    """
    parts, order = [], []
    for tests, matrices, own in by_design(grams, rows, options, stretch):
        order += tests
        if matrices.flaw:
            parts.append(refused(matrices, n_features[tests[0]], options))
        else:
            parts.append((test or _test)(matrices, own, n_features[tests], options))
    return stacked(parts, np.argsort(order))


def _test(matrices: DesignMatrices, grams: Array, n_features: Array, options: Options) -> Results:
    """Return the results of Gram matrices, (tests, n, n), on the samples of a sound design."""
    weighted = whitenings(matrices, radii.from_grams(matrices.basis, grams), options)
    sums, centred = zip(*(centre(whitening, grams) for whitening in weighted), strict=True)
    flips = SignFlips(matrices.positions, options)
    to_flip = lru_cache(lambda weight: pair_matrices(sums[weight], centred[weight]))

    def pvalue_of(test: int, weight: int, effective: float) -> PValue:
        if not matrices.permutes(options.calibration):
            return flips.pvalue(Pairs.whole(to_flip(weight)[test], effective))
        one, _, totals, squares = sums[weight]
        labels = Relabellings(
            matrices, one.scales[test], one.basis[test], one.contrasts[test], options
        )
        return labels.pvalue(Pairs(totals[test], squares[test], matrix=centred[weight][test]))

    results = finish(matrices, sums, n_features, pvalue_of, options)
    return f_test.improved(results, matrices, [one.scales for one in weighted], grams, options)


def centre(whitening: Whitening, grams: Array) -> tuple[PairSums, Array]:
    """Return the sums over the pairs and U, (tests, n, n), from G (steps 2 to 4)."""
    centred = grams * whitening.scales[:, :, None]
    centred *= whitening.scales[:, None, :]
    centring = whitening.centring(np.einsum("tii->ti", centred), centred @ whitening.basis)
    centring.apply(centred, whitening.basis, slice(None), slice(None))
    pairs = whitening.contrasts @ whitening.contrasts.mT
    pairs *= centred
    flat = pairs.reshape(len(pairs), -1)
    return PairSums(whitening, centring, flat.sum(axis=1), np.vecdot(flat, flat)), centred


def pair_matrices(sums: PairSums, centred: Array) -> Array:
    """Return A + E - tD with a zero diagonal, (..., n, n), which is flipped (steps 5 and 6).

    ``centred`` is U, and is overwritten.
    """
    whitening, contrasts = sums.whitening, sums.whitening.contrasts
    pairs = contrasts @ contrasts.mT
    pairs *= centred
    if whitening.exponent != 1:
        for column in np.moveaxis(contrasts, -1, 0):
            pairs += _moving_weights(sums, centred, column)
    diagonal = np.einsum("...ii->...i", pairs)
    diagonal[:] = 0.0
    level = pairs.sum(axis=(-2, -1), keepdims=True) / contrasts.shape[-1]
    lost = np.matmul(whitening.basis * level, whitening.basis.mT, out=centred)
    lost *= contrasts @ contrasts.mT
    pairs += lost
    diagonal[:] = 0.0
    return pairs


def _moving_weights(sums: PairSums, centred: Array, column: Array) -> Array:
    """Return one column's share of E, as F + Fᵀ with F = (diag(c) U + N (U + diag M) / 2) Nᵀ."""
    first, second = sums.whitening.pull
    pull = first @ (second * column[..., None]).mT
    pull *= centred
    left = pull @ centred
    left += pull * sums.centring.squares[..., None, :]
    left /= 2
    left += centred * column[..., None]
    half = left @ pull.mT
    share: Array = np.add(half, half.mT, out=left)
    return share


@dataclass(frozen=True)
class WholeGram(ProductStep):
    """Gets G from one product, where omissions left another route with few samples."""

    samples: Samples
    test: TestStack = _test

    @property
    def probe(self) -> Array:
        return np.eye(len(self.samples.matrices))

    def multiplied(self, product: Array) -> Results:
        samples, grams = self.samples, (product + product.T)[None] / 2
        return self.test(samples.matrices, grams, np.array([samples.n_features]), samples.options)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form: U and the pair matrix of each weight, and what E needs."""
    matrix = np.full(len(sizes), 8.0 * n * n)
    # With gaps, each weight's pair matrix is added up beside G, and then two for the F-type value.
    sums = copies * max(len(options.weights), 2) + 1 if options.has_gaps else copies
    return Cost(matrix * sums, (5 + 2 * len(options.weights)) * matrix + draw_bytes(options))
