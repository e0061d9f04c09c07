"""The features that contribute most to chosen tests, found where the blocks are."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial, update_wrapper
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.radii import Weighed, weigh_samples
from hdsign_dask.engine.routes.sweeps import Setting, Stage, add
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options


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
            weighed = weigh_samples(stage)
            tops = stage.sweep(update_wrapper(partial(_top, count), _top), weighed)
            results.append(stage.each(_drivers, tops, weighed))
    return graph.tree(results, add)


def _top(count: int, part: Part, setting: Setting, weighed: Weighed) -> Top:
    shares = weighed.shares(part, setting)
    if not weighed.converged:
        shares[:] = np.nan
    return Top.of(count, shares, np.broadcast_to(part.features()[part.columns], shares.shape))


def _drivers(_job: Job, _rows: Array, _options: Options, top: Top, weighed: Weighed) -> Drivers:
    return Drivers(top, np.sqrt(weighed.squares))
