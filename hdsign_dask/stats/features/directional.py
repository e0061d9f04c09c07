"""The test for features that move one way: that of their sum, as if it were the only feature."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from hdsign_dask.stats import Array
from hdsign_dask.stats.features import sparse
from hdsign_dask.stats.features.lens import Flips, Lens
from hdsign_dask.stats.features.sparse import Found
from hdsign_dask.stats.features.tails import tails
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method
from hdsign_dask.stats.pvalues import calibration
from hdsign_dask.stats.pvalues.vectors import pair_products
from hdsign_dask.stats.pvalues.verdicts import effective_samples


def finish(lens: Lens, totals: Array, options: Options) -> Found:
    """Told each sample's sum over the features."""
    x, draws = totals[:, None], lens.draws
    if not isinstance(draws, Flips):
        return _by_draws(lens, x, options)
    vectors = lens.vectors(x)
    terms = vectors[0, :, 0]
    total = abs(float(terms.sum()))
    z = total * draws.typical_length / (float(np.linalg.norm(terms)) or 1.0)
    found = _by_draws(lens, x, replace(options, calibration="normal"))
    found = found._replace(statistic=z * z, z=z, pvalue_normal=float(2 * ndtr(-z)))
    many = len(terms) > calibration.RESAMPLING_LIMIT
    even = effective_samples(terms**2) >= calibration.FEW_EFFECTIVE
    if options.calibration == "normal":
        return found
    if options.calibration == "saddlepoint" or (options.calibration == "auto" and many and even):
        tail = float(tails(vectors, total * draws.typical_length * (1 - 1e-9), cautious=False)[0])
        tail = tail if total > 0 else 1.0
        least = calibration.SMALLEST_PVALUE
        return found._replace(pvalue=(max(tail, least), Method.SADDLEPOINT, tail < least))
    if many:
        return found._replace(pvalue=_by_draws(lens, x, options).pvalue)
    # (εᵀv)² ≥ total² |P(ε∘c)|² is a quadratic form in ε.
    rows = terms[:, None] if draws.lost is None else np.column_stack([terms, total * draws.lost])
    alone = replace(options, shared_flips=False)
    null = calibration.of_pair_matrix(pair_products(rows), draws.positions, alone)
    return found._replace(pvalue=calibration.calibrate(null, alone))


def _by_draws(lens: Lens, x: Array, options: Options) -> Found:
    first = sparse.first_sweep(lens, x, options)
    second = sparse.second_sweep(lens, x, sparse.wanted(lens, first, options), options)
    found = sparse.finish(lens, first, second, options)
    return found._replace(statistic=found.z**2)
