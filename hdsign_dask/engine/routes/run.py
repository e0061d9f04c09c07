"""Lay a whole plan into a graph, one stage after another."""

from contextlib import nullcontext
from typing import cast

from hdsign_dask.engine.blocks.scratch import Scratch
from hdsign_dask.engine.planning.memory import MemoryModel
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.reducers.catalogue import reducer_of
from hdsign_dask.engine.routes import gather
from hdsign_dask.engine.routes.stage import Stage, done
from hdsign_dask.engine.routes.strips import Strips
from hdsign_dask.engine.routes.tiled import TiledStage
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.stats.results import combine, merge


def lay_out(graph: Graph, plan: Plan, scratch: Scratch | None = None) -> Ref:
    """Return the task that gives the `Results` of all jobs. A fit of scales computes on the way.

    Without ``scratch``, every pass reads the store.
    """
    if len(plan.passes) > 1:
        give_back()
    resources, results = plan.resources, list[Ref]()
    only_gathers = all(one.only_gathers for one in plan.passes)
    strips: dict[int, Strips] = {}
    for number, one in enumerate(plan.passes):
        spare = MemoryModel(plan.problem, resources).usable - resources.threads * one.per_thread
        side_by_side = max(1, spare // max(one.held, 1))
        for at, slices in enumerate(one.slice_boxes):
            # A stage waits for an earlier one where the scheduler could otherwise start too many.
            back = 1 if at == 0 else side_by_side
            waits = len(results) >= back and back <= 2 * resources.threads
            kept = None
            if scratch is not None and plan.scratch is not None and plan.scratch.serves(one):
                if at not in strips:
                    strips[at] = Strips.of(graph, plan, slices, scratch, str(at))
                kept = strips[at]
                waits &= not (plan.scratch.is_direct and only_gathers)
            after = graph.add(done, results[-back]) if waits else None
            kind = TiledStage if one.route == "tiled" else Stage
            stage = kind(graph, plan.problem, one, slices, number == 0, after, kept)
            results.append(_results(stage))
    return graph.add(combine, graph.tree(results, merge, fan_in=16), plan.problem.options)


def _results(stage: Stage) -> Ref:
    """Return the task that gives the results of a stage's gathered and streamed subsets."""
    graph, plan, fits = stage.graph, stage.plan, stage.options.fits_scales
    # One graph holds its reads by itself, but a fit of scales computes a graph for each round.
    with graph.holding(stage.reads) if plan.keep and fits else nullcontext():
        parts = list(map(graph.keep, gather.lay_out(stage) if len(plan.gathered) else []))
        if len(plan.streamed):
            parts.append(cast(Ref, reducer_of(plan.route, stage.options).reduce(stage)))
        results = graph.tree(parts, merge, fan_in=16)
        return graph.data(graph.compute(results)) if fits and len(plan.streamed) else results
