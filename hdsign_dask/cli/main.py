"""The list of commands, and how their errors and warnings reach the user."""

import atexit
import gc
import io
import os
import sys
import traceback
import warnings
from typing import Annotated, Any

import typer

from hdsign_dask.cli import import_, power, run, screen, simulate, status, study, submit, test
from hdsign_dask.cli.flags import Command, with_groups
from hdsign_dask.cli.stopping import ending_promptly
from hdsign_dask.cli.terminal import note, paragraph
from hdsign_dask.errors import Busy, HdsignWarning, InputError, RunError
from hdsign_dask.version import __version__

FAILED, BAD_INPUT, BUSY = 1, 2, 75

# Python would otherwise spend most of a second on garbage in the libraries, just before it ends.
atexit.register(gc.freeze)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for module in (test, screen, import_, simulate, power, study, run, submit, status):
    app.command(module.__name__.rpartition(".")[2].rstrip("_"), cls=Command)(
        with_groups(module.command)
    )


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hdsign-dask {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    """Has the centre of a wide cohort moved? Feng's optimal sign test, on Zarr and Dask."""


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Cron's locale may know only ASCII.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), ending_promptly():
        warnings.simplefilter("default", HdsignWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="hdsign")
        except Exception as error:
            if os.environ.get("HDSIGN_DEBUG"):
                traceback.print_exc()
            expected = isinstance(error, InputError | RunError | OSError)
            kind = "" if expected else f"{type(error).__name__} (HDSIGN_DEBUG=1 shows where): "
            note(f"Error: {kind}{error}")
            sys.exit(_exit_code(error))


def _exit_code(error: Exception) -> int:
    if isinstance(error, InputError):
        return BAD_INPUT
    return BUSY if isinstance(error, Busy) else FAILED


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    note(paragraph(f"Warning: {message}"))
