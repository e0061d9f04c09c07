"""What follows the dense test, for any design: leading features, and the other alternatives."""

from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.kinds.kind import Case, Cost, Setting, Sweeper, flip_bytes
from hdsign_dask.engine.kinds.scaling import Weighed, scaled
from hdsign_dask.engine.runtime.partials import add_all
from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.permutation import ALWAYS_LISTED
from hdsign_dask.stats.features import directional, sparse
from hdsign_dask.stats.features.leading import Top, went_up
from hdsign_dask.stats.features.lens import Lens
from hdsign_dask.stats.features.verdicts import records
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts, blank

_ROUNDING = 1e-12


class Followed(NamedTuple):
    """Of one test."""

    others: list[Verdicts]
    """For each of `Options.others`, with a record for each plain weight."""
    leading: Array
    """`Top.codes` for each plain weight."""


class Seen(NamedTuple):
    """Of the first sweep, for each weight. Blocks of columns add up."""

    tops: tuple[Top, ...]
    peaks: tuple[sparse.First, ...]
    totals: Array | None
    """Each sample's sum over the features, and the sum of their sizes."""


def follow(sweeper: Sweeper, weighed: Any = None) -> Any:
    """The `Followed` of each test. Blocks must be of whole columns."""
    options = sweeper.setting.options
    if weighed is None:
        weigh = kind_of(options).weigh
        assert weigh is not None
        weighed = weigh(sweeper)
    seen, second = sweeper.sweep(first_sweep, weighed), None
    if "sparse" in options.others and options.resamples:
        second = sweeper.sweep(_second_sweep, sweeper.each(_wanted, weighed, seen))
    return sweeper.each(_finish, weighed, seen, second)


def first_sweep(part: Part, setting: Setting, weighed: Weighed) -> Seen | None:
    options, lenses = setting.options, weighed.lenses

    def of(slab: Part) -> Seen:
        x, totals = scaled(slab, options, weighed.fit)[0].x, None
        if "directional" in options.others:
            weights = slab.own_weights()  # The values have their square roots already.
            rest = np.ones(x.shape[1]) if weights is None else np.sqrt(weights)
            totals = np.array([x @ rest, np.abs(x) @ rest])
        tops = [_top(lens, x, slab, options.leading) for lens in lenses if options.leading]
        peaks = [
            sparse.first_sweep(one, x, options) for one in lenses if "sparse" in options.others
        ]
        return Seen(tuple(tops), tuple(peaks), totals)

    return add_all(map(of, _slabs(part, setting))) if lenses else None


def _slabs(part: Part, setting: Setting) -> Any:
    return part.column_slabs(setting.slab_entries // _widths(setting.options))


def _top(lens: Lens, x: Array, slab: Part, count: int) -> Top:
    shares, shifts = lens.shares(x)
    return Top.of(count, shares, slab.positions(), went_up(shifts))


def _wanted(case: Case, weighed: Weighed, seen: Seen | None) -> tuple[Weighed, list[sparse.Wanted]]:
    pairs = zip(weighed.lenses, seen.peaks if seen else (), strict=True)
    return weighed, [sparse.wanted(lens, first, case.options) for lens, first in pairs]


def _second_sweep(part: Part, setting: Setting, state: tuple[Weighed, list[sparse.Wanted]]) -> Any:
    (weighed, wanted), options = state, setting.options

    def of(slab: Part) -> tuple[sparse.Second | None, ...]:
        x, pairs = scaled(slab, options, weighed.fit)[0].x, zip(weighed.lenses, wanted, strict=True)
        return tuple(sparse.second_sweep(lens, x, one, options) for lens, one in pairs)

    if options.shared_flips or any(one.draws or one.tails for one in wanted):
        return add_all(map(of, _slabs(part, setting)))
    return None


def _finish(case: Case, weighed: Weighed, seen: Seen | None, second: Any) -> Followed:
    options, lenses = case.options, weighed.lenses
    leading = np.zeros((len(options.weights), options.leading), np.int64)
    if seen is None:
        nothing = Verdicts(blank((1, len(options.weights))), None)
        return Followed([nothing] * len(options.others), leading)
    for at, top in enumerate(seen.tops):
        leading[at] = top.codes()
    others = []
    if "sparse" in options.others:
        sums = zip(lenses, seen.peaks, second or [None] * len(lenses), strict=True)
        others.append([sparse.finish(*one, options) for one in sums])
    if seen.totals is not None:
        # Samples that were centred have sums that are mere rounding.
        totals = seen.totals[0] * (np.abs(seen.totals[0]) > _ROUNDING * seen.totals[1])
        others.append([directional.finish(lens, totals, options) for lens in lenses])
    return Followed([records(one, lenses[0].smallest_pvalue, options) for one in others], leading)


def _widths(options: Options) -> int:
    return 1 if options.design is None else options.design.widths[1]


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    weights, k = len(options.weights), _widths(options)
    drawn = ("sparse" in options.others) * max(ALWAYS_LISTED, 2 * options.n_resamples)
    sums = 8 * n * (2 + kind_of(options).weighing(options, n))
    sums += 8 * weights * (drawn + 3 * np.minimum(options.leading, sizes))
    signs = 8 * 256 * n * (1 if options.design is None else 3 + k) * bool(options.others)
    scratch = 4 * sums + signs + 2**23 * bool(options.others) + flip_bytes(options)
    return Cost(sums * (copies + 2 * weights), scratch)


def reads(options: Options, n: int) -> int:
    second = "sparse" in options.others and options.resamples
    return kind_of(options).weighing_reads(options, n) + 1 + second
