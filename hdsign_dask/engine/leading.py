"""The features that contribute most to chosen tests, found where the blocks are."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.graph import Graph, Ref
from hdsign_dask.engine.parts import Part
from hdsign_dask.engine.plan import Plan
from hdsign_dask.engine.problem import Job
from hdsign_dask.engine.scaling import fit_on_columns, scaled_slabs
from hdsign_dask.engine.sweeps import ByJob, Setting, Stage, add
from hdsign_dask.engine.tiled import Radii, radii
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.finish import Samples
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.shares import feature_shares


@dataclass(frozen=True)
class Top:
    """The largest shares and their flat feature positions, each (weights, at most ``count``)."""

    count: int
    shares: Array
    features: Array

    @staticmethod
    def of(count: int, shares: Array, features: Array) -> "Top":
        if shares.shape[1] > count:
            some = np.argpartition(-shares, count, axis=1)[:, :count]
            shares, features = (np.take_along_axis(one, some, axis=1) for one in (shares, features))
        order = np.lexsort((features, -shares))
        return Top(count, *(np.take_along_axis(one, order, axis=1) for one in (shares, features)))

    def __add__(self, other: "Top") -> "Top":
        return Top.of(
            self.count,
            np.hstack([self.shares, other.shares]),
            np.hstack([self.features, other.features]),
        )


class Drivers(NamedTuple):
    top: Top
    radii: Array
    """Of the rows of the test's group; NaN for those omitted."""


def lay_out(graph: Graph, plan: Plan, jobs: Collection[Job], count: int) -> Ref:
    """The task that gives the `Drivers` of each of ``jobs``, from two sweeps over column blocks."""
    (one,), results = plan.passes, []
    for slab in one.slabs:
        stage = Stage(graph, plan.problem, one, slab, True, None)
        stage.jobs = [job for job in stage.jobs if job in jobs]
        if stage.jobs:
            fits = fit_on_columns(stage) or graph.data(ByJob.fromkeys(stage.jobs))
            first = stage.sweep(radii, fits)
            tops = stage.sweep(
                _top, stage.each(_weigh, first, fits, graph.data(ByJob.fromkeys(stage.jobs, count)))
            )
            results.append(stage.each(_drivers, tops, first))
    return graph.tree(results, add)


_State = tuple[Samples, ByRows | None, int]


def _weigh(
    _job: Job, _rows: Array, options: Options, first: Radii, fit: ByRows | None, count: int
) -> _State:
    return Samples.of(first.squares[None], options), fit, count


def _top(part: Part, setting: Setting, state: _State) -> Top:
    samples, fit, count = state
    shares = np.hstack(
        [feature_shares(clean.x, samples) for clean, _, _ in scaled_slabs(part, setting, fit)]
    )
    if fit is not None and not fit.converged:
        shares[:] = np.nan
    return Top.of(count, shares, np.broadcast_to(part.features()[part.columns], shares.shape))


def _drivers(_job: Job, _rows: Array, _options: Options, top: Top, first: Radii) -> Drivers:
    return Drivers(top, np.sqrt(first.squares))
