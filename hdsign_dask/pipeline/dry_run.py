"""The plan of a pipeline, without a cluster and without touching its output folder."""

from hdsign_dask.io.files.publish import temporary_folder
from hdsign_dask.io.read_options import no_progress
from hdsign_dask.pipeline.cluster_config import Batch
from hdsign_dask.pipeline.clusters import batch, connection
from hdsign_dask.pipeline.config import Pipeline
from hdsign_dask.pipeline.runs.folder import Runs
from hdsign_dask.pipeline.steps import Steps

_REPORT = {"report": "two or more further reads of the features of the leading rows"}


def dry_run(pipeline: Pipeline) -> tuple[list[dict[str, str]], str | None]:
    """Return each analysis's plan, and the job script of a worker.

    A table is imported into a temporary folder, since only reading it tells its shape.
    """
    resources = connection.planned_resources(pipeline.cluster, pipeline.memory)
    cluster = pipeline.cluster
    with temporary_folder() as scratch:
        analyses = Steps(pipeline.input, pipeline.pairing, pipeline.analyses).prepare(
            scratch, no_progress, pipeline.memory, values=False
        )
        plans = [
            {"name": name} | one.plan(resources, own_threads=cluster is None).describe() | _REPORT
            for name, one in analyses.items()
        ]
    if not isinstance(cluster, Batch):
        return plans, None
    runs = Runs(pipeline.output.path)
    address = f"{'tls' if cluster.tls else 'tcp'}://SCHEDULER"
    return plans, batch.worker_script(
        cluster, address, "NAME", connection.keys_file(cluster, runs), runs.job_logs
    )
