"""The comparison of related samples from their inner products: the n × n form."""

from functools import cache
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import f_test, gram, radii
from hdsign_dask.stats.comparison.statistic import Summary, results_of
from hdsign_dask.stats.comparison.whitening import Whitening, whitenings
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import Cost
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import PValue, Results
from hdsign_dask.stats.units import Units
from hdsign_dask.stats.weights import effective_samples
from hdsign_dask.stats.with_units.leakage import Leakage
from hdsign_dask.stats.with_units.means import Means


class Centred(NamedTuple):
    """What one weight knows of a stack of tests after step 2."""

    whitening: Whitening
    centred: Array
    """U, (tests, n, n), which is 0 within units."""
    blocks: Array
    """M within units, (tests, pairs)."""
    pairs: Array
    """A over the units, (tests, m, m)."""
    summary: Summary


def from_grams(
    grams: Array, n_features: Array, rows: Array, options: Options, stretch: Array | float = 1.0
) -> Results:
    """Return the results of a stack of Gram matrices, (tests, rows, rows)."""
    return gram.from_grams(grams, n_features, rows, options, stretch, test_stack)


def test_stack(
    matrices: DesignMatrices, grams: Array, n_features: Array, options: Options
) -> Results:
    """Return the results of Gram matrices, (tests, n, n), on the samples of a sound design."""
    final, units = radii.from_grams(matrices.basis, grams), matrices.related
    known = [centre(units, one, grams) for one in whitenings(matrices, final, options)]
    to_flip = cache(lambda weight: _pair_matrices(matrices, known[weight]))

    def pvalue_of(test: int, weight: int, effective: float) -> PValue:
        if not matrices.permutes(options.calibration):
            return SignFlips(units.ids, options).pvalue(
                Pairs.whole(to_flip(weight)[test], effective)
            )
        s, basis = known[weight].whitening.scales[test], known[weight].whitening.basis[test]
        means = Means(matrices, s)
        averager = means.averager.toarray()
        averager = (averager - averager @ basis @ basis.T) * s
        return means.pvalue(averager @ grams[test] @ averager.T, options)

    summaries = [one.summary for one in known]
    results = results_of(matrices, final.values, summaries, n_features, pvalue_of, options)
    return f_test.improved(
        results, matrices, [one.whitening.scales for one in known], grams, options
    )


def centre(units: Units, whitening: Whitening, grams: Array) -> Centred:
    """Return U and A from G, (tests, n, n) (steps 1, 2 and 4)."""
    (first, second), basis, contrasts = units.pairs, whitening.basis, whitening.contrasts
    centred = grams * whitening.scales[:, :, None]
    centred *= whitening.scales[:, None, :]
    product = centred @ basis
    _add_crossed(centred, basis, basis @ (basis.mT @ product / 2) - product)  # This makes it M.
    blocks, trace = centred[:, first, second], np.einsum("tii->t", centred)
    of_contrasts = units.blocks(contrasts, contrasts)
    own, contrast_terms = units.own_terms(basis, np.array([blocks, of_contrasts]))
    _add_crossed(centred, basis, -units.rest(basis, own))
    centred[:, first, second] = 0.0
    pairs = _over_units(units, contrasts, centred)
    flat = pairs.reshape(len(pairs), -1)
    lost = np.vecdot(of_contrasts, contrast_terms)
    summary = summary_of(units, whitening, flat.sum(axis=1), trace, lost)
    return Centred(
        whitening, centred, blocks, pairs, summary._replace(squares=np.vecdot(flat, flat))
    )


def summary_of(
    units: Units,
    whitening: Whitening,
    total: Array | float,
    trace: Array | float,
    lost: Array | float,
) -> Summary:
    """Return the summary without its sum of squares.

    ``total`` is ΣA, ``trace`` is that of M, and ``lost`` is the share of a shift that the pairs
    within units take with them.
    """
    shares = units.sum((whitening.own_contrast * whitening.lengths**2).T).T
    noise = whitening.noise * units.sizes.max() * 100  # The centring is found by iteration.
    return Summary(
        total, np.nan, noise, whitening.divisor_less(lost), trace, effective_samples(shares)
    )


def _add_crossed(matrices: Array, first: Array, second: Array) -> None:
    matrices += np.dstack([first, second]) @ np.dstack([second, first]).mT


def _over_units(units: Units, contrasts: Array, matrices: Array) -> Array:
    """Return the sums of C∘matrices over each pair of units, (tests, m, m)."""
    adders = (units.members * column[..., None] for column in np.moveaxis(contrasts, -1, 0))
    return np.asarray(sum(adder.mT @ matrices @ adder for adder in adders))


def _pair_matrices(matrices: DesignMatrices, known: Centred) -> Array:
    """Return A + E - tD over the units, with a zero diagonal (steps 3 to 5)."""
    units = matrices.related
    (whitening, centred, blocks, pairs, _), (first, second) = known, units.pairs
    basis, contrasts, pairs = whitening.basis, whitening.contrasts, pairs.copy()
    if whitening.exponent != 1:
        whole, pulled = centred.copy(), whitening.pull[0] @ whitening.pull[1].mT
        whole[:, first, second] = blocks
        pulled = units.members.T @ np.multiply(pulled, centred, out=pulled)
        for column in np.moveaxis(contrasts, -1, 0):
            pull = pulled * column[:, None, :]
            half = ((units.members.T * column[:, None, :]) @ centred + pull @ whole / 2) @ pull.mT
            pairs += half + half.mT
    diagonal = np.einsum("tii->ti", pairs)
    diagonal[:] = 0.0
    scales, sizes = whitening.scales, units.sum(whitening.scales.T**2).T
    along = scales[:, first] * scales[:, second] / sizes[:, units.codes[first]]
    by_fit = scales.T, basis.transpose(1, 2, 0), contrasts.transpose(1, 2, 0)
    between = np.vecdot(blocks, along) * (matrices.between is None)
    leakage = Leakage.of(units, *by_fit, between, np.asarray(known.summary.trace))
    level = pairs.sum(axis=(1, 2), keepdims=True) / contrasts.shape[-1]
    _add_crossed(pairs, -level * leakage.lost.transpose(2, 0, 1), leakage.rest.transpose(2, 0, 1))
    diagonal[:] = 0.0
    return pairs


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form: that without units, and the pairs within them."""
    held, scratch = gram.cost(options, n, sizes, copies)
    pairs = n * min(n, options.design.largest_unit)
    return Cost(held, scratch + 8 * (2 * n * n + pairs * (16 + 8 * options.design.widths[0])))
