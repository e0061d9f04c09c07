"""The pass over all features that gives a screen one radius for each sample, whatever the set."""

from dataclasses import replace
from typing import cast

from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.planner import plan_per_feature
from hdsign_dask.engine.reducers.per_feature import Fitted, fit_models
from hdsign_dask.engine.reducers.sweeper import Test
from hdsign_dask.engine.routes.stage import Stage
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.stats.options import CohortRadii


def with_cohort_radii(graph: Graph, plan: Plan) -> Plan:
    """Return the plan with those radii in its options. This reads the data at once."""
    problem, found = plan.problem, dict[tuple[int, int], CohortRadii]()
    whole = replace(problem, subsets=None, options=problem.options.for_cohort_radii)
    (one,) = plan_per_feature(whole, plan.resources).passes
    for slices in one.slice_boxes:
        stage = Stage(graph, whole, one, slices)
        radii = graph.compute(graph.keep(cast(Ref, stage.each(_radii, fit_models(stage)))))
        found |= {(job.slice, job.group): own for job, own in radii.items()}
    options = replace(problem.options, cohort_radii=found)
    return replace(plan, problem=replace(problem, options=options))


def _radii(_test: Test, fitted: Fitted) -> CohortRadii:
    return CohortRadii(fitted.fit.radii, fitted.n_features)
