"""The per-feature pass: fit the model, and then take numbers for each feature from whole columns.

It gives the leading features and the alternatives ``sparse`` and ``directional``. The same pass
gives the table of `contributions`, and the picture of the samples in a report.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares
from hdsign_dask.engine.reducers import gram, whole_columns
from hdsign_dask.engine.reducers.summary import Counts
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.engine.reducers.whole_columns import FirstRead, Prepared, prepare
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.features import directional, sparse
from hdsign_dask.stats.features.leading import Top, went_up
from hdsign_dask.stats.model import Cost, Fit, FittedModel, Step, draw_bytes
from hdsign_dask.stats.models import model_of
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.pvalues.relabelling import ALWAYS_LISTED
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT
from hdsign_dask.stats.results import Results, alternative_results
from hdsign_dask.stats.values import Values


class Fitted(NamedTuple):
    """One test's fitted models, and what the pass is to collect besides what the options ask."""

    fit: Fit
    scales: ByRows | None = None
    n_features: int = 0
    keeps_all: bool = False
    """Whether to keep every feature's contribution and shift."""
    pictured: Array | None = None
    """Those of the n samples whose inner products are wanted."""

    @property
    def models(self) -> tuple[FittedModel, ...]:
        """One for each plain weight, or none if the test cannot be made."""
        has_scales = self.scales is None or self.scales.converged or self.fit.equal_weights
        return self.fit.models if has_scales else ()

    def scans_for(self, alternative: str, options: Options) -> bool:
        """Return whether an alternative is asked for, and was not tested by the fit itself."""
        return alternative in options.other_alternatives and alternative not in self.fit.tested


class FeatureSums(NamedTuple):
    """The sums of the first sweep. Those of blocks of columns add up."""

    tops: tuple[Top, ...]
    """The leading features under each weight."""
    largest: tuple[sparse.FirstSweep, ...]
    totals: Array | None
    """Each sample's sum over the features, and the sum of their sizes, (rows, 2)."""
    contributions: list[Array]
    """Each feature's contribution and shift, in pieces of (2, weights, columns)."""
    pictured: Array | None
    """The inner products of the pictured samples."""


def reduce(sweeper: Sweeper, fitted: Fitted | None = None, more: Results | None = None) -> Results:
    """Return a row for each other alternative of each test, and the leading features.

    ``more`` has each test's rows where another reducer has made them.
    """
    if more is not None and not sweeper.options.leading:
        return sweeper.finish(_as_they_are, more)
    fitted = fit_models(sweeper) if fitted is None else fitted
    first, second = sweeper.sweep(scan, fitted), None
    if _sweeps_twice(sweeper.options):
        second = sweeper.sweep(_second_sweep, fitted, sweeper.each(_needs, fitted, first))
    return sweeper.finish(_finish, fitted, first, second, more)


def _as_they_are(_test: Test, results: Results) -> Results:
    return results


def fit_models(sweeper: Sweeper) -> Fitted:
    """Return the fitted models of each test."""
    if _fits_from_gram(sweeper.options, sweeper.most_rows):
        scales = whole_columns.fit_scales(sweeper)
        return fit_from_grams(sweeper, sweeper.sweep(gram.block, scales), scales)
    products = whole_columns.multiply(sweeper, model_of(sweeper.options).fit)
    return sweeper.each(_from_step, products.step, products.scales, products.first)


def fit_from_grams(sweeper: Sweeper, sums: gram.Gram, scales: ByRows | None) -> Fitted:
    """Return the same from each test's Gram matrix."""
    other = gram.take_detour(sweeper, model_of(sweeper.options).fit_detour, sums, scales)
    return sweeper.each(_from_gram, sums, scales, other)


def fit_small_subsets(tests: Sequence[Test], grams: Array, counts: Sequence[Counts]) -> list[Fit]:
    """Return the fit of each test, from what `gram.of_small_subsets` gave."""
    detour, fits = model_of(tests[0].options).fit_detour, _fit_grams(tests, grams, counts)
    for at, own in enumerate(counts):
        if own.may_be_mostly_equal:
            other = gram.start_detour(detour, tests[at], gram.Gram(grams[at], own))
            fits[at] = other if isinstance(other, Fit) else fits[at]
    return fits


def _fit_grams(
    tests: Sequence[Test], grams: Array, counts: Sequence[Counts], stretch: Array | float = 1.0
) -> list[Fit]:
    """Return the fit of each test, from their Gram matrices, (tests, rows, rows)."""
    _, rows, options, _ = tests[0]
    check_squares(grams.diagonal(axis1=1, axis2=2), [test.job.slice for test in tests], rows)
    return model_of(options).fit_grams(
        grams, np.array([one.used for one in counts]), rows, options, stretch
    )


def _fits_from_gram(options: Options, n: int) -> bool:
    """Return whether a small Gram matrix saves the sweeps that the model's fit would take."""
    return n <= RESAMPLING_LIMIT and (options.rotates or model_of(options).fit.sweeps(options) > 0)


def _sweeps_twice(options: Options) -> bool:
    return "sparse" in options.other_alternatives and options.resamples


def _from_gram(test: Test, sums: gram.Gram, scales: ByRows | None, other: Step | None) -> Fitted:
    if other is not None:
        return _from_step(test, other, scales, sums)
    (fit,) = _fit_grams([test], sums.matrix[None], [sums.counts], sums.counts.stretch)
    return Fitted(fit, scales, sums.counts.used)


def _from_step(
    _test: Test, step: Step, scales: ByRows | None, read: gram.Gram | FirstRead
) -> Fitted:
    assert isinstance(step, Fit)
    return Fitted(step, scales, read.counts.used)


def _slabs(part: Part) -> Iterator[Part]:
    return part.column_slabs(part.slab_entries // part.options.design.widths[1])


def scan(part: Part, fitted: Fitted) -> FeatureSums | None:
    """Return the part's share of the first sweep, or None if the test cannot be made."""
    options, models = part.options, fitted.models

    def of(slab: Part) -> FeatureSums:
        prepared = prepare(slab, fitted.scales)
        x, tops, largest, totals, pictured = prepared.values(slab), [], [], None, None
        for model in models if options.leading else ():
            shares, shifts = model.contributions(x)
            tops.append(Top.of(options.leading, shares, slab.positions(), went_up(shifts)))
        if fitted.scans_for("sparse", options):
            largest = [sparse.first_sweep(model, x, options) for model in models]
        if fitted.scans_for("directional", options):
            totals = directional.sums_of(x)
        if fitted.pictured is not None:
            rows = models[0].residuals(x)[fitted.pictured]
            pictured = rows @ rows.T
        kept = [_contributions(prepared, x, models)] if fitted.keeps_all else []
        return FeatureSums(tuple(tops), tuple(largest), totals, kept, pictured)

    return add_all(map(of, _slabs(part))) if models else None


def _contributions(prepared: Prepared, values: Values, models: Sequence[FittedModel]) -> Array:
    """Return the contributions, and the shifts in the data's unit, (2, weights, columns)."""
    clean, _, factors, _ = prepared
    table = np.empty((2, len(models), clean.x.shape[1]))
    for weight, model in enumerate(models):
        table[0, weight], shifts = model.contributions(values)
        table[1, weight] = shifts[0] if len(shifts) == 1 else np.nan
    if factors is not None:
        table[1] /= np.where(factors > 0, factors, np.nan)
    if clean.omitted_columns is not None:
        table[1][:, clean.omitted_columns] = np.nan
    return table


def _needs(test: Test, fitted: Fitted, first: FeatureSums | None) -> list[sparse.Needs]:
    each = zip(fitted.models, first.largest if first else (), strict=False)
    return [sparse.needs(model, largest, test.options) for model, largest in each]


def _second_sweep(
    part: Part, fitted: Fitted, needs: list[sparse.Needs]
) -> tuple[sparse.SecondSweep | None, ...] | None:
    def of(slab: Part) -> tuple[sparse.SecondSweep | None, ...]:
        x, each = prepare(slab, fitted.scales).values(slab), zip(fitted.models, needs, strict=True)
        return tuple(sparse.second_sweep(model, x, own, part.options) for model, own in each)

    has_work = part.options.shared_draws or any(own.has_work for own in needs)
    return add_all(map(of, _slabs(part))) if needs and has_work else None


def _finish(
    test: Test,
    fitted: Fitted,
    first: FeatureSums | None,
    second: tuple[sparse.SecondSweep | None, ...] | None,
    more: Results | None,
) -> Results:
    options, models, tested = test.options, fitted.models, dict(fitted.fit.tested)
    leading = np.zeros((len(options.weights), options.leading), np.int64)
    if first is not None and options.leading:
        leading[:] = [top.codes() for top in first.tops]
    if first is not None and first.largest:
        each = zip(models, first.largest, second or [None] * len(models), strict=True)
        tested["sparse"] = [sparse.finish(*sums, options) for sums in each]
    if first is not None and first.totals is not None:
        totals = directional.totals_of(first.totals)
        tested["directional"] = [directional.finish(model, totals, options) for model in models]
    rows = [tested[name] for name in options.other_alternatives] if models else []
    results = alternative_results(rows, models[0].smallest_pvalue if rows else 0.0, options)
    results = results if more is None else Results(more.records)
    if options.leading:
        results.leading[test.job] = leading
    return results


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this pass: the sums of the fit, and the scores under the draws."""
    weights, others = len(options.weights), options.other_alternatives
    drawn = ("sparse" in others) * max(ALWAYS_LISTED, 2 * options.n_resamples)
    sums = 8 * n * (2 + model_of(options).fit_numbers(options, n))
    sums += 8 * weights * (drawn + 3 * np.minimum(options.leading, sizes))
    batch = 8 * 256 * n * (3 + options.design.widths[1] if options.design.compares else 1)
    scratch = 4 * sums + (batch + 2**23) * bool(others) + draw_bytes(options)
    return Cost(sums * (copies + 2 * weights), scratch)


def reads(options: Options, n: int) -> int:
    """Return the sweeps of this pass for n samples, besides the rounds of a fit of scales."""
    chain = model_of(options).fit
    with_gram = 1 + model_of(options).fit_detour.sweeps(options)
    fitting = with_gram if _fits_from_gram(options, n) else whole_columns.reads(chain, options, n)
    return fitting + 1 + _sweeps_twice(options)
