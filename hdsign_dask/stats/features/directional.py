"""The test for features that move one way: that of their sum, as if it were the only feature."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from hdsign_dask.stats import Array
from hdsign_dask.stats.features import sparse
from hdsign_dask.stats.features.tails import tails
from hdsign_dask.stats.model import FittedModel
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs
from hdsign_dask.stats.pvalues.rotations import Rotations
from hdsign_dask.stats.pvalues.sign_flips import FEW_EFFECTIVE, SignFlips
from hdsign_dask.stats.pvalues.vectors import pair_products
from hdsign_dask.stats.results import SMALLEST_PVALUE, Method, PValue, Tested, may_stall_below
from hdsign_dask.stats.values import Values
from hdsign_dask.stats.weights import effective_samples

_ROUNDING = 1e-12


def sums_of(values: Values) -> Array:
    """Return each sample's weighted sum over some features, and that of their sizes, (rows, 2)."""
    rest = np.sqrt(values.shares)  # The values have the square roots of their weights already.
    return np.column_stack([values.x @ rest, np.abs(values.x) @ rest])


def totals_of(sums: Array) -> Array:
    """Return each sample's sum, (rows,), or 0 where it is rounding, as in centred samples."""
    totals: Array = sums[:, 0] * (np.abs(sums[:, 0]) > _ROUNDING * sums[:, 1])
    return totals


def finish(model: FittedModel, totals: Array, options: Options) -> Tested:
    """Return the numbers of the test, from each sample's sum over the features, (rows,)."""
    x, resampler = Values(totals[:, None]), model.resampler
    if isinstance(resampler, Rotations):
        tested = _as_one_feature(model, x, replace(options, calibration="normal"))
        exact = resampler.of_one_feature(tested.statistic)
        pvalue = exact._replace(score=tested.pvalue.score, shared=tested.pvalue.shared)
        return tested._replace(statistic=tested.z**2, pvalue=pvalue)
    if not isinstance(resampler, SignFlips):
        tested = _as_one_feature(model, x, options)
        return tested._replace(statistic=tested.z**2)
    scores = model.scores(x).terms
    terms = scores[0, :, 0]
    total = abs(float(terms.sum()))
    z = total * resampler.typical_length / (float(np.linalg.norm(terms)) or 1.0)
    many, even = not resampler.needs_matrix, effective_samples(terms**2) >= FEW_EFFECTIVE
    if options.calibration == "normal":
        pvalue = PValue()
    elif options.calibration == "saddlepoint" or (options.calibration == "auto" and many and even):
        threshold = total * resampler.typical_length * (1 - 1e-9)
        tail = float(tails(scores, threshold, cautious=False)[0]) if total > 0 else 1.0
        pvalue = PValue(max(tail, SMALLEST_PVALUE), Method.SADDLEPOINT, tail < SMALLEST_PVALUE)
    elif many:
        pvalue = _as_one_feature(model, x, replace(options, shared_draws=False)).pvalue
    else:
        # (εᵀv)² ≥ total² |P(ε∘c)|² is a quadratic form in ε, like the dense statistic.
        lost = [] if resampler.lost is None else [total * resampler.lost]
        pairs = Pairs.whole(pair_products(np.column_stack([terms, *lost])))
        pvalue = SignFlips(resampler.positions, replace(options, shared_draws=False)).pvalue(pairs)
    if options.shared_draws:
        common = _as_one_feature(model, x, replace(options, calibration="normal")).pvalue
        pvalue = pvalue._replace(score=common.score, shared=common.shared)
    if pvalue.value <= may_stall_below(model.near_limit):
        value = float(model.tail_pvalues(x)[0])
        pvalue = pvalue.or_f_test(value, model.smallest_pvalue, model.near_limit)
    return Tested(z * z, z, float(2 * ndtr(-z)), pvalue)


def _as_one_feature(model: FittedModel, x: Values, options: Options) -> Tested:
    """Return the sparse test of the single column ``x``, (rows, 1)."""
    first = sparse.first_sweep(model, x, options)
    second = sparse.second_sweep(model, x, sparse.needs(model, first, options), options)
    return sparse.finish(model, first, second, options)
