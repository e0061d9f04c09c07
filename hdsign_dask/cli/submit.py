"""`hdsign submit`"""

from pathlib import Path

from hdsign_dask.cli import run
from hdsign_dask.cli.terminal import note
from hdsign_dask.errors import InputError


def command(
    pipeline: run.Pipeline,
    cluster: run.Cluster = None,
    output: run.Output = None,
    dry_run: run.DryRun = False,
    force: run.Force = False,
) -> None:
    """Send a pipeline's driver to the batch system, and print the id of its job."""
    from hdsign_dask.pipeline import config
    from hdsign_dask.pipeline.cluster_config import Batch
    from hdsign_dask.pipeline.clusters import batch
    from hdsign_dask.pipeline.runs.folder import Runs

    parsed = config.load(pipeline, cluster, output)
    if not isinstance(parsed.cluster, Batch):
        raise InputError(
            "submit needs a cluster of kind slurm, pbs, sge or lsf (--cluster). Otherwise use "
            "`hdsign run`."
        )
    runs = Runs(parsed.output.path)
    arguments = ["run", str(config.locate(pipeline)), "--output", str(runs.folder)]
    arguments += ["--force"] * force
    arguments += [] if cluster is None else ["--cluster", str(Path(cluster).resolve())]
    script = batch.driver_script(parsed.cluster, parsed.name, arguments, runs.job_logs)
    if dry_run:
        run.show_plan(parsed, False, script)
        return
    runs.job_logs.mkdir(parents=True, exist_ok=True)
    print(job := batch.submit(parsed.cluster.kind, script))
    if job.where:
        note(f"The job is on another cluster, so squeue and scancel need {' '.join(job.where)}.")
    note(
        f"Submitted. The job writes its log in {runs.job_logs}; `hdsign status` shows its progress."
    )
