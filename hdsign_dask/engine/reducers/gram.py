"""The reducer of the wide route: each block of whole columns gives an n × n Gram matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part, check_squares, means_of, stretch_of
from hdsign_dask.engine.blocks.grid import spans
from hdsign_dask.engine.reducers import equal_samples
from hdsign_dask.engine.reducers.summary import Counts, summarised
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import (
    design_matrices,
    fit_scales,
    prepare,
    residuals,
    serve,
)
from hdsign_dask.stats import Array, checks
from hdsign_dask.stats.clues import Clues
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.differences import Differences, have_majority
from hdsign_dask.stats.model import Detour, Step
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add
from hdsign_dask.stats.precision import inner_products, single_products
from hdsign_dask.stats.results import Results, merge, stacked

_MOST_TESTS_A_CAST = 32


class Gram(NamedTuple):
    """The sums of one test. Those of blocks of columns add up."""

    matrix: Array
    """G, (rows, rows). Its diagonal carries the marks of `Clean.marked`."""
    counts: Counts


def reduce(sweeper: Sweeper) -> Results:
    """Return the results of the sweeper's tests, from one read besides those for the scales."""
    scales = fit_scales(sweeper)
    sums, detour, other = sweeper.sweep(block, scales), model_of(sweeper.options).test_detour, None
    if detour.sweeps(sweeper.options):
        other = take_detour(sweeper, detour, sums, scales)
    return sweeper.finish_together(_finish, sums, scales, other)


def reads(options: Options, _n: int) -> int:
    """Return the sweeps to plan for: one, and two more if a comparison may have gaps."""
    return 1 + min(model_of(options).test_detour.sweeps(options), 2)


def take_detour(sweeper: Sweeper, detour: Detour, sums: Gram, scales: ByRows | None) -> Step | None:
    """Return the end of the detour for each test that needs it, and None for the others."""
    start: Callable[[Test, Gram], Step | None] = partial(start_detour, detour)
    step, matrices = sweeper.each(start, sums), sweeper.each(_matrices, sums)
    return serve(sweeper, step, scales, matrices, detour.sweeps(sweeper.options))


def start_detour(detour: Detour, test: Test, sums: Gram) -> Step | None:
    """Return the first step of the detour, or None for a test that its Gram matrix can serve."""
    if not (test.options.has_gaps or sums.counts.may_be_mostly_equal):
        return None
    return detour.start(sums.counts.samples(test, sums.matrix.diagonal(), _matrices(test, sums)))


def _matrices(test: Test, sums: Gram) -> DesignMatrices:
    return design_matrices(test, np.isnan(sums.matrix.diagonal() * sums.counts.stretch))


def block(part: Part, scales: ByRows | None) -> Gram:
    """Return the Gram matrix of a part that holds whole columns."""
    # Each product ends in O(n²) work, which a slab twice as wide as it is high makes negligible.
    entries = part.slab_entries // (1 if scales is None else 4)  # Scaling passes over it again.
    slabs = part.column_slabs(max(entries, 2 * len(part.rows) ** 2))
    matrix, counts = _of_slab(next(slabs), scales)
    matrix = matrix.astype(np.float64, copy=False)
    for slab in slabs:
        more = _of_slab(slab, scales)
        matrix += more.matrix
        counts = add(counts, more.counts)
    return Gram(matrix, counts)


def _of_slab(slab: Part, scales: ByRows | None) -> Gram:
    options = slab.options
    plain = scales is None and not options.weighted
    stored = slab.uncast() if options.single and plain and not options.design.compares else None
    if stored is not None and (product := single_products(stored, stored)) is not None:
        return Gram(product, _counts(slab, Clean(stored)))
    unchecked = plain and options.nan_policy == "raise"
    if unchecked:  # The diagonal shows a bad value without another pass.
        clean = slab.centred()
        differences = equal_samples.in_whole_columns(slab, clean)
        clean = residuals(slab, clean, clean.omitted_rows)
        counts = _counts(slab, clean)._replace(differences=differences)
    else:
        clean, counts, _, _ = prepare(slab, scales, tallied=True)
    product = inner_products(clean.x, clean.x, options.single)
    if unchecked and not np.isfinite(product.trace()):
        slab.clean()  # This raises an error with the place of the value.
    clean.marked(product.reshape(-1)[:: len(product) + 1])
    return Gram(product, counts)


def _counts(slab: Part, clean: Clean) -> Counts:
    return Counts(clean.n_features, 0, slab.probe(clean.has_negative), clean.tally())


def of_small_subsets(whole: Part, edges: list[int]) -> tuple[Array, list[Counts]] | None:
    """Return the Gram matrices and counts of unscaled subsets, the columns between ``edges``.

    Threads queue for the interpreter between NumPy calls, so many subsets share one cast, and all
    share one check. It returns None if some value or radius needs the closer look of `block`.
    """
    options, n, sizes, clues = whole.options, len(whole.rows), np.diff(edges), Clues(0)
    grams, tallies = np.empty((len(sizes), n, n)), np.empty((len(sizes), 3, n))
    tallies[:, 1:], differences = sizes[:, None, None], list[Differences | None]()
    for span in spans(sizes, whole.slab_entries // 4 // n, _MOST_TESTS_A_CAST):
        first = edges[span.start]
        slab = replace(whole, columns=range(first, edges[span.stop]))
        clean = slab.centred()
        differences += _differences(
            slab, clean, np.subtract(edges[span.start : span.stop + 1], first)
        )
        clean = residuals(slab, clean, clean.omitted_rows)
        clues |= slab.clues(clean.has_negative)
        tallies[span, 0] = np.eye(len(sizes[span])).repeat(sizes[span], axis=1) @ clean.x.T
        for at in range(span.start, span.stop):
            x = clean.x[:, edges[at] - first : edges[at + 1] - first]
            if options.single:
                grams[at] = inner_products(x, x, single=True)
            else:
                np.matmul(x, x.T, out=grams[at])
    squares = grams.reshape(len(grams), -1)[:, :: n + 1]
    sound = (squares > 0) & (squares < np.inf)
    sound[:, options.design.on(whole.rows, clean.omitted_rows).unused] = True
    if clean.omitted_rows is not None:
        squares[:, clean.omitted_rows] = tallies[:, 0, clean.omitted_rows] = np.nan
    each = zip(sizes.tolist(), tallies, differences, strict=True)
    probe = replace(whole, columns=range(edges[0], edges[-1])).probe(below_mu=False)
    probe = probe._replace(clues=probe.clues | clues)
    counts = [Counts(p, 0, probe, tally, own) for p, tally, own in each]
    return (grams, counts) if sound.all() else None


def _differences(slab: Part, clean: Clean, edges: Array) -> list[Differences | None]:
    """Return the differences of each subset of a slab. Most fail on their first column."""
    found: list[Differences | None] = [None] * (len(edges) - 1)
    if slab.options.seeks_equal_samples:
        omitted = np.zeros(0, int) if clean.omitted_rows is None else clean.omitted_rows
        for at in np.flatnonzero(
            have_majority(np.delete(clean.x[:, edges[:-1]], omitted, 0))
        ).tolist():
            own = slice(edges[at], edges[at + 1])
            part = replace(slab, columns=slab.columns[own])
            found[at] = equal_samples.in_whole_columns(part, clean._replace(x=clean.x[:, own]))
    return found


def stack_size(test: Test) -> int:
    """Return how many tests to finish together, so that they share the cost of each NumPy call."""
    options = test.options
    drawn = options.shared_draws * len(options.weights) * options.n_resamples // 8
    largest = max(len(test.rows) ** 2, drawn)
    return 1 if options.fits_scales else max(1, test.slab_entries // largest)


def _finish(states: Sequence[tuple[Test, Gram, ByRows | None, Step | None]]) -> Results:
    step, parts = stack_size(states[0][0]), []
    for start in range(0, len(states), step):
        tests, sums, scales, others = zip(*states[start : start + step], strict=True)
        grams, counts = zip(*sums, strict=True)
        parts.append(finish_stack(tests, np.asarray(grams), counts, scales[0], others))
    return merge(*parts)


def finish_stack(
    tests: Sequence[Test],
    grams: Array,
    counts: Sequence[Counts],
    scales: ByRows | None,
    others: Sequence[Step | None] = (),
) -> Results:
    """Return the results of tests on the same rows. Their ``grams`` are overwritten.

    ``others`` are the ends of any detours that were taken.
    """
    jobs, (_, rows, options, _) = [test.job for test in tests], tests[0]
    check_squares(grams.diagonal(axis1=1, axis2=2), [job.slice for job in jobs], rows)
    tallies, sizes = np.array([one.tally for one in counts]), np.array([one.used for one in counts])
    alike = checks.neighbours(grams, rows, options)
    closer = {
        at: (
            checks.weaker_modes(grams[at], rows, options),
            *checks.kinship(grams[at], rows, options),
        )
        for at, job in enumerate(jobs)
        if checks.looks_closer(job.slice, job.subset)
    }
    model, means, special = model_of(options), means_of(tallies), dict[int, Results]()
    for at, own in enumerate(counts):
        other = others[at] if others else None
        if other is None and own.may_be_mostly_equal:
            other = start_detour(model.test_detour, tests[at], Gram(grams[at], own))
        if isinstance(other, Results):
            special[at], means[at] = other, means[at] if other.means is None else other.means[0]
    usual, parts = [at for at in range(len(tests)) if at not in special], list(special.values())
    if usual:
        some = usual if special else slice(None)
        stretch = stretch_of(tallies[some]) if options.has_gaps else 1.0
        parts.append(model.test_grams(grams[some], sizes[some], rows, options, stretch))
    results = stacked(parts, np.argsort([*special, *usual]))
    results.records["neighbours"] = alike[:, None]
    for at, found in closer.items():
        results.records[["weaker_modes", "kinship", "kin"]][at] = found
    return summarised(results, tests[0], counts, means, scales).for_jobs(jobs, options)
