"""`hdsign status`"""

from pathlib import Path
from typing import Annotated

import typer

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import print_json, print_table, printable
from hdsign_dask.errors import InputError


def command(
    pipeline: Annotated[
        str, typer.Argument(help="A pipeline's YAML file, `demo`, or its output folder.")
    ],
    json: flags.Json = False,
) -> None:
    """Show a pipeline's finished runs, and the progress of the current one."""
    from hdsign_dask.pipeline import config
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
    if json:
        print_json(status)
        return
    print(f"State: {status['state']}")
    if status["holder"]:
        print("Held by process {pid} on {host}".format(**status["holder"]))
    if status["progress"]:
        print(printable("Progress: {step}, {done:.0f} of {total:.0f}".format(**status["progress"])))
    if status["error"]:
        print(f"Error: {printable(status['error'])}")
    if status["runs"]:
        print_table(status["runs"])
