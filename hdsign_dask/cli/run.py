"""`hdsign run`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import note, print_json, print_table, progress_bar

if TYPE_CHECKING:
    from hdsign_dask.pipeline import config

Pipeline = Annotated[str, typer.Argument(help="A pipeline's YAML file, or `demo`.")]
Cluster = Annotated[
    Path | None, typer.Option(help="A cluster's YAML file, instead of the pipeline's own cluster.")
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="A folder for the runs, instead of the pipeline's own."),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Print the plan and the job script, and start nothing.")
]
Force = Annotated[bool, typer.Option("--force", help="Make a new run although nothing changed.")]


def command(
    pipeline: Pipeline,
    cluster: Cluster = None,
    output: Output = None,
    dry_run: DryRun = False,
    force: Force = False,
    json: flags.Json = False,
) -> None:
    """Run a pipeline, resume an interrupted run, or find that it is up to date."""
    from hdsign_dask.pipeline import config, runner

    parsed = config.load(pipeline, cluster, output)
    if dry_run:
        show_plan(parsed, json)
        return
    with progress_bar() as report:
        folder, manifest, is_new = runner.run(parsed, force, report, note)
    if json:
        print_json(
            {"state": "finished" if is_new else "up to date", "folder": str(folder)} | manifest
        )
    elif not is_new:
        print(f"{parsed.name} is up to date: {folder}")
    else:
        print_table(manifest["analyses"], ["name", "kind", "tests", "hits", "gained", "lost"])
        print(f"Run: {folder}\nReport: {folder / 'report.html'}")


def show_plan(pipeline: "config.Pipeline", json: bool, driver_script: str | None = None) -> None:
    from hdsign_dask.pipeline.dry_run import dry_run

    plans, worker_script = dry_run(pipeline)
    if json:
        print_json(
            {"analyses": plans, "worker_script": worker_script, "driver_script": driver_script}
        )
        return
    for plan in plans:
        print(plan.pop("name"), *(f"  {key}: {value}" for key, value in plan.items()), sep="\n")
    for title, script in (("each worker", worker_script), ("the driver", driver_script)):
        if script is not None:
            print(f"\nThe job script of {title}:\n{script}")
