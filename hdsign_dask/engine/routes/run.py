"""Lay a plan into a graph."""

from contextlib import nullcontext

from hdsign_dask.engine.planning.memory import Model
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.routes import following, gather, tall, tiled, wide
from hdsign_dask.engine.routes.findings import Findings, merge
from hdsign_dask.engine.routes.sweeps import Stage, done
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.heap import give_back

_ROUTES = {
    "wide": wide.lay_out,
    "tall": tall.lay_out,
    "tiled": tiled.lay_out,
    "features": following.lay_out,
}


def lay_out(graph: Graph, plan: Plan) -> Ref:
    """The task that gives the `Findings` of all jobs. An iterated fit computes on the way."""
    if len(plan.passes) > 1:
        give_back()
    resources, results = plan.resources, list[Ref]()
    for number, one in enumerate(plan.passes):
        spare = Model(plan.problem, resources).usable - resources.threads * one.per_thread
        side_by_side = max(1, spare // max(one.held, 1))
        for at, cells in enumerate(one.cell_boxes):
            # A stage waits for an earlier one where the scheduler could otherwise start too many.
            back = 1 if at == 0 else side_by_side
            waits = len(results) >= back and back <= 2 * resources.threads
            after = graph.add(done, results[-back]) if waits else None
            stage = Stage(graph, plan.problem.on(one.route), one, cells, number == 0, after)
            results.append(_findings(stage))
    findings, follow = graph.tree(results, merge, fan_in=16), plan.problem.options.follow
    return findings if follow is None else graph.add(Findings.completed, findings, follow)


def _findings(stage: Stage) -> Ref:
    graph, plan = stage.graph, stage.plan
    fits = stage.problem.options.fits_scales
    # One graph holds its reads by itself; a fit computes a graph for each round.
    with graph.holding(stage.reads) if plan.keep and fits else nullcontext():
        parts = gather.lay_out(stage) if len(plan.gathered) else []
        if len(plan.streamed):
            parts += _ROUTES[plan.route](stage)
        findings = graph.tree([graph.keep(part) for part in parts], merge, fan_in=16)
        if fits and len(plan.streamed):
            return graph.data(graph.compute(findings))
        return findings
