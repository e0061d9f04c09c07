"""The tall route: two reads of row blocks, for the radii and then for the p × p moments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Clean, Part, check_squares
from hdsign_dask.engine.kinds.scaling import Columns, Counts, annotate, fit_on_rows
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.findings import Findings, merge
from hdsign_dask.engine.routes.sweeps import Setting, Stage, add_all
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.moments import (
    FirstRead,
    Moments,
    block_moments,
    from_moments,
    sum_signs,
)
from hdsign_dask.stats.options import Options


class _Radii(NamedTuple):
    squares: list[Array]
    sign_sum: Array
    negative: int


class _Weighed(NamedTuple):
    first: FirstRead
    rows: Array
    columns: Columns | None
    negative: int


def lay_out(stage: Stage) -> list[Ref]:
    """Tasks that give the `Findings` of the streamed jobs."""
    lanes = stage.plan.lanes
    columns = fit_on_rows(stage)
    weighed = stage.each(_weigh, stage.sweep(_radii, columns), columns)
    totals = stage.sweep(_moments, weighed)
    return [
        stage.graph.add(_finish_some, stage.jobs[at::lanes], stage.problem.options, weighed, totals)
        for at in range(min(lanes, len(stage.jobs)))
    ]


def in_memory(job: Job, part: Part, setting: Setting, columns: Columns | None) -> Findings:
    """The same steps for a part that is a whole test."""
    weighed = _weigh(job, part.rows, setting.options, _radii(part, setting, columns), columns)
    return _finish(job, setting.options, weighed, _moments(part, setting, weighed))


def _slabs(part: Part, setting: Setting, columns: Columns | None) -> Iterator[tuple[int, Clean]]:
    factors = None if columns is None else columns.fit.factors
    for slab in part.row_slabs(max(setting.slab_entries, len(part.columns) ** 2)):
        yield slab.row_start, slab.clean(setting.options.nan_policy, factors)


def _radii(part: Part, setting: Setting, columns: Columns | None) -> _Radii:
    def of(clean: Clean) -> _Radii:
        squares = clean.row_squares()
        return _Radii([squares], sum_signs(clean.x, squares), clean.has_negative)

    total: _Radii = add_all(of(clean) for _, clean in _slabs(part, setting, columns))
    return total


def _weigh(
    job: Job, rows: Array, options: Options, radii: _Radii, columns: Columns | None
) -> _Weighed:
    squares = np.concatenate(radii.squares)
    check_squares(squares[None], [job.cell], rows)
    return _Weighed(FirstRead.of(squares, radii.sign_sum, options), rows, columns, radii.negative)


def _moments(part: Part, setting: Setting, weighed: _Weighed) -> tuple[Moments, ...]:
    total: tuple[Moments, ...] = add_all(
        block_moments(clean.x, start, weighed.first, weighed.rows, setting.options)
        for start, clean in _slabs(part, setting, weighed.columns)
    )
    return total


def _finish(
    job: Job, options: Options, weighed: _Weighed, moments: tuple[Moments, ...]
) -> Findings:
    fit, counts = weighed.columns or (None, Counts(len(weighed.first.mean_sign)))
    verdicts = from_moments(weighed.first, moments, counts.used, weighed.rows, options)
    counts = counts._replace(negative=weighed.negative)
    return Findings.of([job], annotate(verdicts, [counts], fit, options))


def _finish_some(
    jobs: list[Job],
    options: Options,
    weighed: dict[Job, _Weighed],
    totals: dict[Job, tuple[Moments, ...]],
) -> Findings:
    return merge(*(_finish(job, options, weighed[job], totals[job]) for job in jobs))
