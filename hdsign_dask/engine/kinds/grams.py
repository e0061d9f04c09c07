"""The Gram matrix of whole columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part, check_squares
from hdsign_dask.engine.kinds.kind import Case, Setting
from hdsign_dask.engine.kinds.scaling import Counts, annotate, residuals, scaled
from hdsign_dask.engine.runtime.partials import add
from hdsign_dask.stats import Array, checks
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.precision import inner_products, single_products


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
        if total is None:
            total = Gram(product.astype(np.float64, copy=False), counts)
        else:
            total = Gram(np.add(total.matrix, product, out=total.matrix), add(total.counts, counts))
    assert total is not None
    return total


def finish_grams(
    from_grams: Callable[[Array, Array, Array, Options, Array | float], Verdicts],
    cases: Sequence[Case],
    sums: Sequence[Array],
    counts: Sequence[Counts],
    fit: ByRows | None,
) -> Verdicts:
    grams, (_, rows, options) = np.asarray(sums), cases[0]
    check_squares(grams.diagonal(axis1=1, axis2=2), [case.cell for case in cases], rows)
    stretch = np.array([one.stretch for one in counts]) if options.has_gaps else 1.0
    alike = checks.neighbours(grams, rows, options)
    verdicts = from_grams(grams, np.array([one.used for one in counts]), rows, options, stretch)
    verdicts.outcomes["neighbours"] = alike[:, None]
    return annotate(verdicts, counts, fit, cases[0])


def _product(slab: Part, setting: Setting, fit: ByRows | None) -> Gram:
    options = setting.options
    plain = fit is None and not options.weighted
    stored = slab.uncast() if options.single and plain and options.design is None else None
    if stored is not None and (product := single_products(stored, stored)) is not None:
        return Gram(product, _counts(slab, Clean(stored)))
    unchecked = plain and options.nan_policy == "raise"
    if unchecked:  # The diagonal shows a bad value without another pass.
        clean = residuals(slab.centred(), slab.rows, options)
        counts = _counts(slab, clean)
    else:
        clean, counts, _ = scaled(slab, options, fit, tallied=True)
    product = inner_products(clean.x, clean.x, options.single)
    if unchecked and not np.isfinite(product.trace()):
        slab.clean(options.nan_policy)  # Raises, with the place of the value.
    clean.marked(product.reshape(-1)[:: len(product) + 1])
    return Gram(product, counts)


def _counts(slab: Part, clean: Clean) -> Counts:
    return Counts(clean.n_features, 0, slab.clues(clean.has_negative), clean.tally())
