"""The comparison from inner products of samples: the n × n form."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import permutation, radii
from hdsign_dask.stats.comparison.finish import PairSums, finish, refused
from hdsign_dask.stats.comparison.whitening import Whitening
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.effects import alike
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts, in_order
from hdsign_dask.stats.pvalues import calibration

_PANEL = 2**18
"""Entries of the Gram matrices to work on at a time, so that temporaries stay in cache."""


def from_grams(
    grams: Array, n_features: Array, rows: Array, options: Options, stretch: Array | float = 1.0
) -> Verdicts:
    """Finish a stack of Gram matrices, (tests, rows, rows). NaN on a diagonal omits a sample."""
    assert options.design is not None
    stretch = np.broadcast_to(stretch, grams.shape[:2])
    kinds, found = alike(np.isnan(np.einsum("tii->ti", grams) * stretch)), []
    for tests, omitted in kinds:
        layout = options.design.on(rows, omitted)
        step = 1 if layout.flaw else max(1, _PANEL // len(layout) ** 2)
        for some in (tests[start : start + step] for start in range(0, len(tests), step)):
            if layout.flaw:
                found.append(refused(layout, n_features[some[0]], options))
                continue
            own = grams if len(some) == len(grams) else grams[some]
            if len(layout.unused):
                own = own[:, layout.places[:, None], layout.places]
            own_stretch = stretch[some][:, layout.places]
            found.append(from_layout(layout, own, n_features[some], options, own_stretch))
    return in_order(found, np.concatenate([tests for tests, _ in kinds]))


def from_layout(
    layout: Layout, grams: Array, n_features: Array, options: Options, stretch: Array | float = 1.0
) -> Verdicts:
    """The same for a sound design, and the samples that count in it."""
    rounds = radii.from_grams(layout.basis, grams, stretch)
    views = [Whitening.of(layout, rounds, weight) for weight in options.weights]
    sums, centred = zip(*(centre(view, grams) for view in views), strict=True)

    @lru_cache
    def pairs(weight: int) -> tuple[Array, Array]:
        return pair_matrices(sums[weight], centred[weight]), sums[weight].effective

    def judge(test: int, weight: int) -> calibration.Judgement:
        if layout.permutes(options.calibration):
            view, matrix = views[weight], centred[weight][test]
            squared = matrix * matrix

            def scores_of(draws: permutation.Draws) -> Iterator[Array]:
                where = layout, view.scales[test], view.basis[test], draws, options
                for c in permutation.contrasts(*where):
                    yield permutation.scores(permutation.tile_sums(matrix, squared, c, c))

            return permutation.judge(layout, float(sums[weight].z[test]), scores_of, options)
        matrices, effective = pairs(weight)
        null = calibration.of_pair_matrix(matrices[test], layout.positions, options)
        return calibration.judge(null, effective[test], options)

    return finish(layout, sums, n_features, judge, options)


def centre(view: Whitening, grams: Array) -> tuple[PairSums, Array]:
    """With U."""
    centred = grams * view.scales[:, :, None]
    centred *= view.scales[:, None, :]
    centring = view.centring(np.einsum("tii->ti", centred), centred @ view.basis)
    centring.apply(centred, view.basis, slice(None), slice(None))
    pairs = view.contrasts @ view.contrasts.mT
    pairs *= centred
    flat = pairs.reshape(len(pairs), -1)
    return PairSums(view, centring, flat.sum(axis=1), np.vecdot(flat, flat)), centred


def pair_matrices(sums: PairSums, centred: Array) -> Array:
    """A + E - tD, with a zero diagonal, for one test or a stack. U is overwritten."""
    view, contrasts = sums.whitening, sums.whitening.contrasts
    pairs = contrasts @ contrasts.mT
    pairs *= centred
    if view.exponent != 1:
        for column in np.moveaxis(contrasts, -1, 0):
            pairs += _moving_weights(sums, centred, column)
    diagonal = np.einsum("...ii->...i", pairs)
    diagonal[:] = 0.0
    level = pairs.sum(axis=(-2, -1), keepdims=True) / contrasts.shape[-1]
    lost = np.matmul(view.basis * level, view.basis.mT, out=centred)
    lost *= contrasts @ contrasts.mT
    pairs += lost
    diagonal[:] = 0.0
    return pairs


def _moving_weights(sums: PairSums, centred: Array, column: Array) -> Array:
    """One column's share of E, as F + Fᵀ with F = (diag(c) U + N (U + diag M) / 2) Nᵀ."""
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
