"""Follow the dense test of streamed jobs by sweeps over whole columns."""

from hdsign_dask.engine.kinds.features import follow
from hdsign_dask.engine.routes.findings import Findings
from hdsign_dask.engine.routes.sweeps import Stage
from hdsign_dask.engine.runtime.graph import Ref


def lay_out(stage: Stage) -> list[Ref]:
    """The task that gives the `Findings` of the stage's jobs."""
    return [stage.graph.add(Findings.followed, follow(stage), stage.problem.options)]
