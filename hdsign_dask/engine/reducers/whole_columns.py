"""Blocks of whole columns: how they are prepared, and the sweeps that several reducers share.

Whole columns can be freed of the covariates and scaled on the spot, given only a few numbers for
each sample. Other blocks need `column_statistics`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part
from hdsign_dask.engine.reducers import equal_samples
from hdsign_dask.engine.reducers.summary import Counts
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.diagonal import ByRows, RowTotals
from hdsign_dask.stats.model import Chain, ColumnStep, ProductStep, Samples, Step, run_in_memory
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.values import Values


class Prepared(NamedTuple):
    """Some whole columns, less their fit on the covariates, and scaled and weighted."""

    clean: Clean
    counts: Counts
    factors: Array | None
    """What each column was multiplied by, if any was."""
    weights: Array | None
    """Each column's feature weight, or 0 if it is not used, unless all count alike."""

    def values(self, slab: Part) -> Values:
        """Return the prepared values as a model takes them, with all of the test's rows."""
        features = slab.positions() if slab.options.has_gaps else None
        return Values(self.clean.x, 0, self.clean.gaps, self.weights, self.factors, features)


def residuals(slab: Part, clean: Clean, omitted: Array | DesignMatrices | None) -> Clean:
    """Return whole columns less their least-squares fit on the covariates, if there are any.

    ``omitted`` says which samples count: it is their design, or the rows that do not.
    """
    if not slab.options.design.compares:
        return clean
    if not isinstance(omitted, DesignMatrices):
        omitted = slab.options.design.on(slab.rows, omitted)
    return clean._replace(removed=omitted.remove_fit(clean.x, clean.gaps))


def prepare(
    slab: Part, scales: ByRows | None, matrices: DesignMatrices | None = None, tallied: bool = False
) -> Prepared:
    """Return a slab of whole columns as the model is to see it.

    Without ``matrices`` or ``scales`` to tell the test's samples, the covariates are fitted on
    those that are complete in these columns. That changes the data by a multiple of Z, to which
    the test is blind.
    """
    clean = slab.clean()
    differences = equal_samples.in_whole_columns(slab, clean) if tallied else None
    omitted = clean.omitted_rows if scales is None else scales.omitted
    clean = residuals(slab, clean, omitted if matrices is None else matrices)
    weights, used, factors = slab.own_weights(), clean.n_features, None
    shares = weights
    if scales is not None:
        factors = np.sqrt(scales.precisions(clean.x, clean.gaps))
        shares = (factors > 0) * (1.0 if weights is None else weights)
        used = int(np.count_nonzero(factors))
    counts = Counts(used, clean.n_features - used, differences=differences)
    if tallied:
        counts = counts._replace(probe=slab.probe(clean.has_negative), tally=clean.tally(shares))
    if weights is not None:
        factors = np.sqrt(weights) * (1.0 if factors is None else factors)
    if factors is not None:
        np.multiply(clean.x, factors, out=clean.x)
    return Prepared(clean, counts, factors, shares)


def find_missing(sweeper: Sweeper) -> Array:
    """Return which rows of each test are omitted. It takes a sweep only if some may be."""
    some = sweeper.options.may_lose_samples or sweeper.has_absent
    return sweeper.each(_missing, sweeper.sweep(_values_seen) if some else None)


def _values_seen(part: Part) -> dict[int, Array]:
    """Return how many values each row has, or NaN if it is omitted, under the part's first row."""
    tallies = (slab.clean().tally(slab.own_weights()) for slab in part.row_slabs())
    return {part.row_start: np.hstack([np.where(np.isnan(t[0]), np.nan, t[1]) for t in tallies])}


def _missing(test: Test, seen: dict[int, Array] | None) -> Array:
    if seen is None:
        return np.zeros(len(test.rows), bool)
    counts = np.concatenate([seen[start] for start in sorted(seen)])
    missing: Array = np.isnan(counts) | (counts == 0) & test.options.has_gaps
    return missing


def design_matrices(test: Test, missing: Array | None) -> DesignMatrices:
    """Return the design on the samples that count. Without covariates that is all of the rows."""
    return test.options.design.on(test.rows, missing if test.options.design.compares else None)


def fit_scales(sweeper: Sweeper, missing: Array | None = None) -> ByRows | None:
    """Return each test's diagonal scales, or None if none are asked for. This computes at once."""
    if not sweeper.options.fits_scales:
        return None
    scales = sweeper.each(_first_scales, find_missing(sweeper) if missing is None else missing)
    if sweeper.in_memory:
        return sweeper.sweep(_all_rounds, scales)
    return sweeper.iterate(_one_round, scales)


def _first_scales(_test: Test, missing: Array) -> ByRows:
    return ByRows.start(missing)


def _unscaled(slab: Part, scales: ByRows) -> Clean:
    """Return the values whose scales are fitted. They are checked in the first round."""
    checked = scales.rounds > 0 and slab.options.nan_policy == "raise"
    clean = residuals(slab, slab.centred() if checked else slab.clean(), scales.omitted)
    if scales.rounds == 0:
        slab.refuse_extremes(clean.x)
    return clean


def _one_round(part: Part, scales: ByRows) -> RowTotals:
    slabs = (_unscaled(slab, scales) for slab in part.column_slabs(part.slab_entries // 4))
    return add_all(scales.block(one.x, one.gaps, scratch=one.x) for one in slabs)


def _all_rounds(part: Part, scales: ByRows) -> ByRows:
    clean = _unscaled(part, scales)
    while not scales.finished:
        scales = scales.advance(scales.block(clean.x, clean.gaps))
    return scales


class FirstRead(NamedTuple):
    """The sums of the first read of the prepared columns. Those of blocks add up."""

    squares: Array
    """The diagonal of G, (rows,), with the marks of `Clean.marked`."""
    counts: Counts
    columns: list[tuple[Array, Array]]
    """How the columns were prepared, unless all are used as they are. Each piece has their flat
    positions, and their factors above their coefficients on the covariates, (1 + q, columns).
    """


class Products(NamedTuple):
    """The states of the tests after `multiply`."""

    step: Step
    first: FirstRead
    scales: ByRows | None
    matrices: DesignMatrices


def multiply(sweeper: Sweeper, chain: Chain) -> Products:
    """Read the radii, and then serve the chain's steps while they ask for whole columns."""
    options = sweeper.options
    missing = find_missing(sweeper) if options.design.compares or options.fits_scales else None
    scales, matrices = fit_scales(sweeper, missing), sweeper.each(design_matrices, missing)
    first = sweeper.sweep(_first_read, scales, matrices)
    start: Callable[[Test, FirstRead, DesignMatrices], Step] = partial(_start, chain.start)
    step = sweeper.each(start, first, matrices)
    step = serve(sweeper, step, scales, matrices, chain.sweeps(options))
    return Products(step, first, scales, matrices)


AnyStep = TypeVar("AnyStep", bound=Step | None)


def serve(
    sweeper: Sweeper, step: AnyStep, scales: ByRows | None, matrices: DesignMatrices, sweeps: int
) -> AnyStep:
    """Return each test's step after at most so many sweeps. Only a `ColumnStep` takes any."""
    if sweeper.in_memory and sweeps:
        return cast(AnyStep, sweeper.sweep(_all_steps, step, scales, matrices))
    for _ in range(sweeps):
        sums = sweeper.sweep_where(_wants_columns, _column_step, step, scales, matrices)
        step = cast(AnyStep, sweeper.each(_advance, step, sums))
    return step


def reads(chain: Chain, options: Options, n: int) -> int:
    """Return the sweeps that `multiply` usually makes, besides those for the scales."""
    first = (options.design.compares and options.may_lose_samples) + 1
    return first + chain.sweeps(options) - chain.spared_sweeps(n)


def _first_read(part: Part, scales: ByRows | None, matrices: DesignMatrices) -> FirstRead:
    def of(slab: Part) -> FirstRead:
        clean, counts, factors, _ = prepare(slab, scales, matrices, tallied=True)
        if factors is None and (clean.removed is not None or slab.options.alters_columns):
            factors = clean.x.any(axis=0).astype(float)
        if factors is None:
            return FirstRead(clean.row_squares(), counts, [])
        factors[[] if clean.omitted_columns is None else clean.omitted_columns] = 0.0
        rows = factors[None] if clean.removed is None else np.vstack([factors, clean.removed])
        return FirstRead(clean.row_squares(), counts, [(slab.positions(), rows)])

    return add_all(map(of, part.column_slabs()))


def _start(
    start: Callable[[Samples], Step], test: Test, first: FirstRead, matrices: DesignMatrices
) -> Step:
    return start(first.counts.samples(test, first.squares, matrices))


def _wants_columns(step: Step | None) -> bool:
    return isinstance(step, ColumnStep)


def _column_step(
    part: Part, step: Step | None, scales: ByRows | None, matrices: DesignMatrices
) -> object:
    """Return the part's share of the sums that the test's step asks for, if it asks for any."""
    if not isinstance(step, ColumnStep):
        return None
    # A slab ends in work on all that the step adds up, so it is at least as large as a probe.
    slabs = part.column_slabs(
        max(step.probe.size if isinstance(step, ProductStep) else 0, part.slab_entries)
    )
    values = (prepare(slab, scales, matrices).values(slab) for slab in slabs)
    return add_all(step.over_columns(one.among(matrices.places)) for one in values)


def _advance(_test: Test, step: Step | None, sums: object) -> Step | None:
    return step.advance(sums) if isinstance(step, ColumnStep) else step


def _all_steps(
    part: Part, step: Step | None, scales: ByRows | None, matrices: DesignMatrices
) -> Step | None:
    """Return the last step of a test that is so small that its values are prepared only once."""
    if not isinstance(step, ColumnStep):
        return step
    return run_in_memory(step, prepare(part, scales, matrices).values(part).among(matrices.places))
