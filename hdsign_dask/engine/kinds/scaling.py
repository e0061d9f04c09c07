"""Feature scales over blocks: the rounds of a fit, and their use in the routes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import TINY, Clean, Part
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.sweeps import Kernel, Setting, Stage, add_all
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByColumns, ByRows, Fit
from hdsign_dask.stats.one_sample.leave_two_out import PairFits
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Status, Verdicts, without_numbers


class Counts(NamedTuple):
    """Features of a test. Blocks of columns add up."""

    used: int
    constant: int = 0
    negative: int = 0
    """Above 0 if any value is below ``mu``."""


def scaled_slabs(
    part: Part, setting: Setting, fit: ByRows | None, entries: int | None = None
) -> Iterator[tuple[Clean, Counts, Array | None]]:
    for slab in part.column_slabs(entries or setting.slab_entries):
        yield scaled(slab, setting.options.nan_policy, fit)


def scaled(slab: Part, nan_policy: str, fit: ByRows | None) -> tuple[Clean, Counts, Array | None]:
    """Whole columns, clean and scaled, with their counts and the factors applied."""
    clean = slab.clean(nan_policy)
    negative = clean.has_negative
    if fit is None:
        return clean, Counts(clean.n_features, 0, negative), None
    factors = np.sqrt(fit.precisions(clean.x))
    np.multiply(clean.x, factors, out=clean.x)
    used = int(np.count_nonzero(factors))
    return clean, Counts(used, clean.n_features - used, negative), factors


def annotate(
    verdicts: Verdicts, counts: Sequence[Counts], fit: Fit | None, options: Options
) -> Verdicts:
    """Add each test's counts. One with a ``fit`` comes alone, and has no numbers if it failed."""
    if fit is not None and not fit.converged:
        n_samples = int(verdicts.outcomes["n_samples"][0, 0])
        verdicts = without_numbers(Status.NOT_CONVERGED, n_samples, counts[0].used, options)
    _, constant, negative = np.array(counts).T[:, :, None]
    verdicts.outcomes["n_constant"], verdicts.outcomes["has_negative"] = constant, negative
    return verdicts


def fit_on_columns(stage: Stage, shares: int = 1) -> Ref | None:
    """Fit the scales of a stage whose blocks hold whole columns. This computes."""
    options, groups = stage.problem.options, stage.problem.groups
    if options.scale == "none":
        return None
    if options.nan_policy == "omit" or stage.problem.absent is not None:
        squares = stage.graph.compute(stage.sweep(_row_squares))
    else:
        squares = {job: np.zeros(len(groups[job.group])) for job in stage.jobs}
    fits = {job: _start(np.isnan(squares[job]), options) for job in stage.jobs}
    return stage.graph.data(_iterate(stage, _column_round, fits, shares))


def fit_in_memory(part: Part, setting: Setting) -> Any:
    """Fit the scales of a part that is a whole test."""
    if setting.options.scale == "none":
        return None
    clean = part.clean(setting.options.nan_policy)
    _refuse_extremes(part, clean.x)
    fit = _start(np.isnan(clean.row_squares()), setting.options)
    while not fit.settled:
        fit = fit.advance(fit.block(clean.x))
    return fit


def _start(missing: Array, options: Options) -> Any:
    return (ByRows if options.scale == "diagonal" else PairFits).start(missing)


def _iterate(stage: Stage, kernel: Kernel, fits: dict[Job, Any], shares: int = 1) -> dict[Job, Any]:
    """One sweep a round, for the fits that have not settled."""
    graph = stage.graph
    while moving := {job: fit for job, fit in fits.items() if not fit.settled}:
        with graph.temporary():
            totals = graph.compute(stage.sweep(kernel, graph.data(moving), shares=shares))
        with np.errstate(all="ignore"):
            fits |= {job: fit.advance(totals[job]) for job, fit in moving.items()}
    return fits


def _row_squares(part: Part, setting: Setting, _state: None) -> Array:
    total: Array = add_all(clean.row_squares() for clean, _, _ in scaled_slabs(part, setting, None))
    return total


def _column_round(part: Part, setting: Setting, fit: ByRows | PairFits) -> Any:
    def blocks() -> Iterator[Any]:
        for slab in part.column_slabs(setting.slab_entries // 4):
            checked = fit.rounds > 0 and setting.options.nan_policy == "raise"
            x = (slab.centred() if checked else slab.clean(setting.options.nan_policy)).x
            if fit.rounds == 0:
                _refuse_extremes(slab, x)
            yield fit.block(x, x) if isinstance(fit, ByRows) else fit.block(x)

    return add_all(blocks())


def _refuse_extremes(part: Part, x: Array) -> None:
    """A feature whose squares leave float64 cannot be scaled, and must not pass for constant."""
    squares = np.einsum("ij,ij->j", x, x)
    for column in np.flatnonzero((squares < TINY) | (squares > 1e300)).tolist():
        if x[:, column].any():
            raise part.fault("underflow" if squares[column] < 1 else "overflow", None, column)


class Survey(NamedTuple):
    """Of each column, over blocks of whole rows."""

    squares: Array
    omitted: Array
    ranges: "_Ranges"


class _Ranges:
    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def __add__(self, other: "_Ranges") -> "_Ranges":
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class Columns(NamedTuple):
    """The factors of a test's columns, for blocks that do not hold whole columns."""

    fit: ByColumns
    counts: Counts


def fit_on_rows(stage: Stage) -> Ref | None:
    """The `Columns` of each job of a stage whose blocks hold whole rows, if any are needed."""
    options, graph = stage.problem.options, stage.graph
    if not _needs_columns(options):
        return None
    columns = stage.each(_columns_from, stage.sweep(_survey))
    if options.scale == "none":
        return columns
    first = graph.compute(columns)
    fits = _iterate(stage, _row_round, {job: one.fit for job, one in first.items()})
    return graph.data({job: Columns(fit, first[job].counts) for job, fit in fits.items()})


def columns_in_memory(part: Part, setting: Setting) -> Columns | None:
    """The same for a part that is a whole test."""
    if not _needs_columns(setting.options):
        return None
    fit, counts = _first_columns(_survey(part, setting, None), setting.options)
    while not fit.settled:
        fit = fit.advance(_row_round(part, setting, fit))
    return Columns(fit, counts)


def _needs_columns(options: Options) -> bool:
    return options.scale != "none" or options.nan_policy == "omit_features"


def _survey(part: Part, setting: Setting, _state: None) -> Survey:
    def slabs() -> Iterator[Survey]:
        for slab in part.row_slabs(setting.slab_entries):
            clean = slab.clean(setting.options.nan_policy)
            omitted = np.zeros(len(part.columns), bool)
            if clean.omitted_columns is not None:
                omitted[clean.omitted_columns] = True
            x = clean.x if clean.omitted_rows is None else np.delete(clean.x, clean.omitted_rows, 0)
            if setting.options.scale != "none":
                _refuse_extremes(slab, x)
            ranges = _Ranges(x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))
            yield Survey(np.einsum("ij,ij->j", x, x), omitted, ranges)

    total: Survey = add_all(slabs())
    return total


def _columns_from(_job: Job, _rows: Array, options: Options, survey: Survey) -> Columns:
    return _first_columns(survey, options)


def _first_columns(survey: Survey, options: Options) -> Columns:
    present = ~survey.omitted
    if options.scale == "none":
        return Columns(ByColumns(present.astype(float), change=0.0), Counts(int(present.sum())))
    kept = present & (survey.ranges.low < survey.ranges.high)
    counts = Counts(int(kept.sum()), int(present.sum() - kept.sum()))
    return Columns(ByColumns.start(survey.squares, kept), counts)


def _row_round(part: Part, setting: Setting, fit: ByColumns) -> Any:
    slabs = part.row_slabs(setting.slab_entries)
    return add_all(
        fit.block(slab.clean(setting.options.nan_policy, fit.factors).x) for slab in slabs
    )
