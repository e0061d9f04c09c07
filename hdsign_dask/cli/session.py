"""What `test`, `screen` and `power` share: workers, the input, and the output."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.cli.flags import Computing
from hdsign_dask.cli.terminal import note, progress_bar
from hdsign_dask.engine.runtime.progress import reporting
from hdsign_dask.engine.runtime.resources import parse_memory
from hdsign_dask.errors import InputError
from hdsign_dask.io import results
from hdsign_dask.io.files.publish import temporary_folder
from hdsign_dask.io.read_options import Progress
from hdsign_dask.pipeline import cluster_config, options
from hdsign_dask.pipeline.config import Input, Screen, Test
from hdsign_dask.pipeline.schema import Section
from hdsign_dask.pipeline.steps import Steps
from hdsign_dask.stats.options import whole_number


@contextmanager
def computing(compute: Computing, step: str) -> Iterator[Progress]:
    """Start the workers that the flags ask for, and yield the function that draws the progress."""
    if compute.workers is not None and compute.scheduler is not None:
        raise InputError("Give either --workers or --scheduler, not both.")
    if compute.memory is not None:
        parse_memory(compute.memory)
    with ExitStack() as stack:
        check: Callable[[], None] = lambda: None  # noqa: E731
        if compute.workers is not None or compute.scheduler is not None:
            from hdsign_dask.pipeline.clusters.connection import AnyCluster, connected

            cluster: AnyCluster
            if compute.scheduler is not None:
                cluster = cluster_config.Existing(kind="scheduler", address=compute.scheduler)
            else:
                workers = whole_number("workers", compute.workers, 1)
                cluster = cluster_config.Local(kind="local", workers=workers)
            check = stack.enter_context(connected(cluster))
        report = stack.enter_context(progress_bar())

        def watch(done: int, total: int) -> None:
            check()
            report(step, done, total)

        stack.enter_context(reporting(watch))
        yield report


@contextmanager
def prepared(
    source: str, compute: Computing, files: options.Files, pairing: options.Pairing, *given: Section
) -> Iterator[Analysis]:
    """Yield a command's analysis. A command is a pipeline of one analysis without a name."""
    if len(pairing.model_fields_set) not in (0, 3):
        raise InputError("A paired design needs all three of --subject, --visit and --baseline.")
    keys = {key: value for group in given for key, value in group}
    measured = {key: keys.pop(key) for key in options.Measured.model_fields if key in keys}
    steps = Steps(
        Input.model_construct(path=source, **dict(files), **measured),
        pairing if pairing.model_fields_set else None,
        [(Screen if "sets" in keys else Test).model_construct(name="", **keys)],
    )
    with (
        computing(compute, "Testing") as report,
        temporary_folder() as scratch,
    ):
        if compute.scheduler is not None and steps.source.is_copied:
            raise InputError(
                f"The workers cannot see a temporary copy of {source}. Use `hdsign import` first."
            )
        analysis = steps.prepare(scratch, report, compute.memory)[""]
        if design := analysis.request.attributes().get("design"):
            note(design)
        yield analysis


def deliverer(output: Path | None, overwrite: bool, *inputs: Any) -> Callable[[xr.Dataset], None]:
    """Check the output's path before any work, and return the function that writes the result."""
    if output is None:
        return lambda _result: None
    path = results.check_output(output, overwrite, inputs)

    def deliver(result: xr.Dataset) -> None:
        results.write_result(result, path, output.suffix)
        note(f"Wrote {result['status'].size:,} row(s) to {output}.")

    return deliver


def labels_of(result: xr.Dataset) -> list[str]:
    """Return the columns that tell one test from another."""
    scalars = [name for name, coord in result.coords.items() if not coord.dims]
    return list(map(str, [*scalars, *result["status"].dims]))
