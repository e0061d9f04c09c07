"""The Gram matrix of whole columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares
from hdsign_dask.engine.kinds.kind import Case, Setting
from hdsign_dask.engine.kinds.scaling import Counts, annotate, residuals, scaled
from hdsign_dask.engine.runtime.partials import add
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts


class Gram(NamedTuple):
    matrix: Array
    """Its diagonal carries the marks of `Clean.marked`."""
    counts: Counts


def gram(part: Part, setting: Setting, fit: ByRows | None) -> Gram:
    # Each product ends in O(n²) work, which a slab twice as wide as it is high makes negligible.
    n, total = len(part.rows), None
    entries = setting.slab_entries // (1 if fit is None else 4)  # Scaling passes over it again.
    for slab in part.column_slabs(max(entries, 2 * n * n)):
        product, counts = _product(slab, setting, fit)
        if total is not None:
            product += total.matrix
            counts = add(total.counts, counts)
        total = Gram(product, counts)
    assert total is not None
    return total


def finish_grams(
    from_grams: Callable[[Array, Array, Array, Options], Verdicts],
    cases: Sequence[Case],
    sums: Sequence[Array],
    counts: Sequence[Counts],
    fit: ByRows | None,
) -> Verdicts:
    grams, (_, rows, options) = np.asarray(sums), cases[0]
    check_squares(grams.diagonal(axis1=1, axis2=2), [case.cell for case in cases], rows)
    verdicts = from_grams(grams, np.array([one.used for one in counts]), rows, options)
    return annotate(verdicts, counts, fit, options)


def _product(slab: Part, setting: Setting, fit: ByRows | None) -> Gram:
    policy = setting.options.nan_policy
    if fit is None and policy == "raise":  # The diagonal shows a bad value without another pass.
        clean = residuals(slab.centred(), slab.rows, setting.options)
        product = clean.x @ clean.x.T
        counts = Counts(clean.n_features, 0, clean.has_negative)
        if not np.isfinite(product.trace()):
            slab.clean(policy)  # Raises, with the place of the value.
    else:
        clean, counts, _ = scaled(slab, setting.options, fit)
        product = clean.x @ clean.x.T
    clean.marked(product.reshape(-1)[:: len(product) + 1])
    return Gram(product, counts)
