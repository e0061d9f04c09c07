"""The wide route: each block of whole columns gives n × n sums, and these add up."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.kinds.kind import Case, Setting
from hdsign_dask.engine.kinds.scaling import fit_scales
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.findings import Findings, merge
from hdsign_dask.engine.routes.sweeps import Stage
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options


def lay_out(stage: Stage) -> list[Ref]:
    """Tasks that give the `Findings` of the streamed jobs."""
    kind, findings = stage.problem.kind, []
    fits = fit_scales(stage, kind.start_fit)
    totals = stage.sweep(kind.wide.kernel, fits)
    for group, jobs in itertools.groupby(stage.jobs, key=lambda job: job.group):
        own, rows = list(jobs), stage.problem.groups[group]
        step = min(-(-len(own) // stage.plan.lanes), 256)
        findings += [
            stage.graph.add(_finish, own[at : at + step], rows, stage.setting, totals, fits)
            for at in range(0, len(own), step)
        ]
    return findings


def stack_size(n: int, setting: Setting) -> int:
    """How many tests to finish together, so that they share the cost of each NumPy call."""
    options = setting.options
    flipped = options.shared_flips * len(options.weights) * options.n_resamples // 8
    return 1 if options.fits_scales else max(1, setting.slab_entries // max(n * n, flipped))


def finish_all(
    totals: Iterator[tuple[Any, ...]], rows: Array, setting: Setting
) -> Iterator[Findings]:
    """Finish (job, sums, counts, fit) of one group."""
    while stack := list(itertools.islice(totals, stack_size(len(rows), setting))):
        jobs, sums, counts, fits = zip(*stack, strict=True)
        yield finish_stack(jobs, rows, setting.options, sums, counts, fits[0])


def finish_stack(jobs: Sequence[Job], rows: Array, options: Options, *found: Any) -> Findings:
    cases = [Case(job.cell, rows, options) for job in jobs]
    return Findings.of(jobs, kind_of(options).wide.finish(cases, *found))


def _finish(
    jobs: list[Job], rows: Array, setting: Setting, totals: dict[Job, Any], fits: Any
) -> Findings:
    own = ((job, *totals[job], fits and fits[job]) for job in jobs)
    return merge(*finish_all(own, rows, setting))
