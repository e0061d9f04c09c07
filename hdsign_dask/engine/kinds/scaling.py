"""Blocks of whole columns: their residuals and scales, and the radii of the samples."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import TINY, Clean, Part, means_of, stretch_of
from hdsign_dask.engine.kinds.kind import Case, Setting, Sweeper
from hdsign_dask.engine.runtime.partials import add, add_all
from hdsign_dask.stats import Array, checks
from hdsign_dask.stats.checks import Clues
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.diagonal import ByRows, Fit
from hdsign_dask.stats.effects import mean_shifts
from hdsign_dask.stats.features.lens import Lens
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import SHIFTS, Status, Verdicts, without_numbers


class Counts(NamedTuple):
    """Features of a test. Blocks of columns add up."""

    used: int
    constant: int = 0
    clues: Clues = Clues(0)
    tally: Array | None = None
    """From `Clean.tally`, in the sweeps that need it."""

    @property
    def stretch(self) -> Array:
        assert self.tally is not None
        return stretch_of(self.tally)


class Radii(NamedTuple):
    squares: Array
    counts: Counts
    factors: list[tuple[Array, Array]]
    """Flat feature positions and their factors, if any column is scaled or omitted.

    With covariates the factors are a first row, above the coefficients of the fit.
    """


class Weighed(NamedTuple):
    """The samples of one test, as far as each feature's share of it needs them."""

    radii: Array
    """NaN for those omitted."""
    weights: Array
    fit: ByRows | None
    lenses: tuple[Lens, ...]
    """For each weight, of columns that are clean and scaled. Empty if there is no test."""

    @staticmethod
    def of(radii: Array, weights: Array, fit: ByRows | None, lenses: Sequence[Lens]) -> "Weighed":
        return Weighed(radii, weights, fit, tuple(lenses) if fit is None or fit.converged else ())


def scaled_slabs(
    part: Part,
    setting: Setting,
    fit: ByRows | None,
    least_entries: int = 0,
    layout: Layout | None = None,
) -> Iterator[tuple[Clean, Counts, Array | None]]:
    for slab in part.column_slabs(max(least_entries, setting.slab_entries)):
        yield scaled(slab, setting.options, fit, layout)


def residuals(
    clean: Clean, rows: Array, options: Options, fit: Any = None, layout: Layout | None = None
) -> Clean:
    """Whole columns less their least-squares fit on the covariates, if the test has a design.

    Without a ``layout`` or a ``fit`` to tell the test's samples, those that are complete in these
    columns serve. That changes the data by a multiple of Z, to which the test is blind.
    """
    if options.design is None:
        return clean
    if layout is None:
        layout = options.design.on(rows, clean.omitted_rows if fit is None else fit.omitted)
    return clean._replace(removed=layout.remove_fit(clean.x, clean.gaps))


def scaled(
    slab: Part,
    options: Options,
    fit: ByRows | None,
    layout: Layout | None = None,
    tallied: bool = False,
) -> tuple[Clean, Counts, Array | None]:
    """Whole columns, clean, scaled and weighted, with their counts and the factors applied."""
    clean = residuals(slab.clean(options.nan_policy), slab.rows, options, fit, layout)
    weights, used, factors = slab.own_weights(), clean.n_features, None
    shares = weights
    if fit is not None:
        factors = np.sqrt(fit.precisions(clean.x))
        shares = (factors > 0) * (1.0 if weights is None else weights)
        used = int(np.count_nonzero(factors))
    counts = Counts(used, clean.n_features - used)
    if tallied:
        counts = counts._replace(clues=slab.clues(clean.has_negative), tally=clean.tally(shares))
    if weights is not None:
        factors = np.sqrt(weights) * (1.0 if factors is None else factors)
    if factors is not None:
        np.multiply(clean.x, factors, out=clean.x)
    return clean, counts, factors


def annotate(verdicts: Verdicts, counts: Sequence[Counts], fit: Fit | None, case: Case) -> Verdicts:
    """Add each test's counts and mean shift. All have the rows of ``case``.

    A test with a ``fit`` comes alone, and has no numbers if that failed.
    """
    _, rows, options = case
    if fit is not None and not fit.converged:
        n_samples = int(verdicts.outcomes["n_samples"][0, 0])
        verdicts = without_numbers(Status.NOT_CONVERGED, n_samples, counts[0].used, options)
    outcomes = verdicts.outcomes
    outcomes["n_constant"], outcomes["clues"] = np.array([one[1:3] for one in counts]).T[:, :, None]
    if len(made := np.flatnonzero(~np.isnan(outcomes["statistic"][:, 0]))):
        means = means_of(np.array([counts[at].tally for at in made.tolist()]))
        for name, values in zip(SHIFTS, mean_shifts(means, rows, options.design).T, strict=True):
            outcomes[name][made] = values[:, None]
        if np.isnan(outcomes["neighbours"]).all():  # A Gram matrix tells more.
            outcomes["neighbours"][made] = checks.neighbours(means, rows, options)[:, None]
    return verdicts


def radii(part: Part, setting: Setting, fit: ByRows | None, layout: Layout | None = None) -> Radii:
    sums, all_factors = None, []
    for slab in part.column_slabs(setting.slab_entries):
        clean, counts, factors = scaled(slab, setting.options, fit, layout, tallied=True)
        if factors is None and (layout is not None or setting.options.alters_columns):
            factors = clean.x.any(axis=0).astype(float)
        if factors is not None:
            factors[[] if clean.omitted_columns is None else clean.omitted_columns] = 0.0
            all_factors.append(
                factors if clean.removed is None else np.vstack([factors, clean.removed])
            )
        sums = add(sums, (clean.row_squares(), counts))
    assert sums is not None
    own = [(part.positions(), np.hstack(all_factors))] if all_factors else []
    return Radii(sums[0], sums[1], own)


def find_missing(sweeper: Sweeper) -> Any:
    """For each test, which of its rows are omitted. It takes a sweep only if some may be."""
    some = sweeper.setting.options.may_lose_samples or sweeper.has_absent
    return sweeper.each(_missing, sweeper.sweep(_omitted) if some else None)


def _omitted(part: Part, setting: Setting, _state: None) -> dict[int, Array]:
    """By its first row, how many values each row of the part has; NaN for an omitted row."""
    tallies = (
        slab.clean(setting.options.nan_policy).tally(slab.own_weights())
        for slab in part.row_slabs(setting.slab_entries)
    )
    return {
        part.row_start: np.concatenate([np.where(np.isnan(t[0]), np.nan, t[1]) for t in tallies])
    }


def _missing(case: Case, seen: dict[int, Array] | None) -> Array:
    if seen is None:
        return np.zeros(len(case.rows), bool)
    counts = np.concatenate([seen[start] for start in sorted(seen)])
    missing: Array = np.isnan(counts) | (counts == 0) & case.options.has_gaps
    return missing


def fit_scales(sweeper: Sweeper, start: Callable[[Array], Any], missing: Any = None) -> Any:
    """Each test's fit from ``start`` on, or None without scales. This computes."""
    if not sweeper.setting.options.fits_scales:
        return None
    missing = find_missing(sweeper) if missing is None else missing
    return sweeper.settle(_round, sweeper.each(partial(_start, start), missing))


def fit_in_memory(part: Part, options: Options, start: Callable[[Array], Any]) -> Any:
    """The same for a part that is a whole test, which is cast only once."""
    if not options.fits_scales:
        return None
    clean = residuals(part.clean(options.nan_policy), part.rows, options)
    refuse_extremes(part, clean.x)
    fit = start(np.isnan(clean.row_squares() * stretch_of(clean.tally(part.own_weights()))))
    while not fit.settled:
        fit = fit.advance(fit.block(clean.x))
    return fit


def _start(start: Callable[[Array], Any], _case: Case, missing: Array) -> Any:
    return start(missing)


def _round(part: Part, setting: Setting, fit: Any) -> Any:
    def of(slab: Part) -> Any:
        checked = fit.rounds > 0 and setting.options.nan_policy == "raise"
        clean = slab.centred() if checked else slab.clean(setting.options.nan_policy)
        x = residuals(clean, slab.rows, setting.options, fit).x
        if fit.rounds == 0:
            refuse_extremes(slab, x)
        return fit.block(x, x) if isinstance(fit, ByRows) else fit.block(x)

    return add_all(map(of, part.column_slabs(setting.slab_entries // 4)))


def refuse_extremes(part: Part, x: Array) -> None:
    """A feature whose squares leave float64 cannot be scaled, and must not pass for constant."""
    squares = np.einsum("ij,ij->j", x, x)
    for column in np.flatnonzero((squares < TINY) | (squares > 1e300)).tolist():
        if x[:, column].any():
            raise part.fault("underflow" if squares[column] < 1 else "overflow", None, column)
