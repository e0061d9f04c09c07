"""`hdsign status`"""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import print_json, print_table, printable
from hdsign_dask.errors import InputError, RunError


def command(
    pipeline: Annotated[
        str, typer.Argument(help="A pipeline's YAML file, `demo`, or its output folder.")
    ],
    json: flags.Json = False,
    max_age: Annotated[
        str | None,
        typer.Option(help="Fail unless a run finished or was up to date within this, such as 36h."),
    ] = None,
) -> None:
    """Show a pipeline's finished runs, and the progress of the current one."""
    from hdsign_dask.pipeline import config
    from hdsign_dask.pipeline.cluster_config import seconds
    from hdsign_dask.pipeline.runs.folder import Runs

    given = Path(pipeline)
    runs = Runs(
        given.resolve() if given.is_dir() else config.load(pipeline, check_files=False).output.path
    )
    status = runs.status()
    if given.is_dir() and status["state"] == "never run":
        raise InputError(
            f"{pipeline} holds no runs. Give a pipeline's YAML file or its output folder."
        )
    try:
        oldest = (
            None if max_age is None else datetime.now(UTC) - timedelta(seconds=seconds(max_age))
        )
    except (ValueError, OverflowError) as error:
        raise InputError(f"--max-age: {error}.") from error
    (print_json if json else _show)(status)
    good = status["last_good"]
    if oldest is not None and (good is None or datetime.fromisoformat(good) < oldest):
        last = "there has been none" if good is None else f"the last was at {good}"
        raise RunError(f"No good run within {max_age}; {last}.")


def _show(status: dict[str, Any]) -> None:
    print(f"State: {status['state']}")
    if status["holder"]:
        print("Held by process {pid} on {host}".format(**status["holder"]))
    if status["progress"]:
        print(printable("Progress: {step}, {done:.0f} of {total:.0f}".format(**status["progress"])))
    if status["error"]:
        print(f"Error: {printable(status['error'])}")
    if status["runs"]:
        print_table(status["runs"])
