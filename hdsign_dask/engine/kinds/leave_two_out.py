"""The test whose scales are fitted anew for each pair of samples. It has only the wide route."""

from collections.abc import Sequence

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.kind import Case, Cost, Kind, Setting, Wide, flip_bytes
from hdsign_dask.engine.kinds.scaling import Counts, annotate
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.leave_two_out import (
    MIN_SAMPLES,
    PairFits,
    Products,
    from_products,
)
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts

_MAX_SAMPLES = 300


def _pair_products(part: Part, setting: Setting, fits: PairFits) -> tuple[Products, Counts]:
    """With the counts from before it leaves out features."""

    def of(slab: Part) -> tuple[Products, Counts]:
        clean = slab.clean(setting.options.nan_policy)
        counts = Counts(clean.n_features, 0, slab.clues(clean.has_negative))
        return fits.products(clean.x, slab.own_weights()), counts

    total: tuple[Products, Counts] = add_all(map(of, part.column_slabs(setting.slab_entries)))
    return total


def _finish(
    cases: Sequence[Case], sums: Sequence[Products], counts: Sequence[Counts], fits: PairFits
) -> Verdicts:
    (case,), (products,), (present,) = cases, sums, counts
    tally = np.full((3, len(case.rows)), np.nan)
    tally[0, fits.used], tally[1:] = products.totals[:-1], products.totals[-1]
    used = Counts(products.n_features, present.used - products.n_features, present.clues, tally)
    return annotate(from_products(fits, products, case.rows, case.options), [used], fits, case)


def _cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    table = np.full(len(sizes), 4.0 * n**3)  # pairs × n
    return Cost(table * (3 * copies + 2), 9 * table + flip_bytes(options))


def _check_size(n: int) -> None:
    if n > _MAX_SAMPLES:
        raise InputError(
            f"scale 'leave_two_out' fits scales for each pair of samples and takes at most "
            f"{_MAX_SAMPLES} samples; there are {n:,}. Use scale 'diagonal'."
        )


LEAVE_TWO_OUT = Kind(
    Wide(_pair_products, _finish, _cost),
    start_fit=PairFits.start,
    min_samples=MIN_SAMPLES,
    check_size=_check_size,
    slow=True,
)
