"""What `test`, `screen` and `power` share: workers, the input, and the request."""

import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import xarray as xr

from hdsign_dask.analysis import loading
from hdsign_dask.analysis.analysis import Request
from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.cli import options
from hdsign_dask.cli.terminal import note, progress_bar
from hdsign_dask.engine.runtime.progress import reporting
from hdsign_dask.engine.runtime.resources import parse_memory
from hdsign_dask.errors import InputError
from hdsign_dask.io import results
from hdsign_dask.io.mu import read_mu
from hdsign_dask.io.read_options import Reading
from hdsign_dask.stats.options import Options, whole_number


def reading_of(files: options.FileOptions, **more: Any) -> Reading:
    dims = None if files.feature_dim is None else listed(files.feature_dim)
    more |= {"feature_dim": dims, "annotations": files.annotations or ()}
    return Reading(**asdict(files) | more)


@contextmanager
def computing(compute: options.ComputeOptions, step: str) -> Iterator[Any]:
    """Workers as the flags ask for them, and a progress bar; gives the bar's ``report``."""
    if compute.workers is not None and compute.scheduler is not None:
        raise InputError("Give either --workers or --scheduler, not both.")
    if compute.memory is not None:
        parse_memory(compute.memory)
    with ExitStack() as stack:
        check: Callable[[], None] = lambda: None  # noqa: E731
        if compute.workers is not None or compute.scheduler is not None:
            from hdsign_dask.pipeline import cluster_config
            from hdsign_dask.pipeline.clusters import connection

            if compute.scheduler is not None:
                cluster: Any = cluster_config.Existing(kind="scheduler", address=compute.scheduler)
            else:
                cluster = cluster_config.Local(
                    kind="local", workers=whole_number("workers", compute.workers, 1)
                )
            check = stack.enter_context(connection.connected(cluster))
        report = stack.enter_context(progress_bar())

        def watch(done: int, total: int) -> None:
            check()
            report(step, done, total)

        stack.enter_context(reporting(watch))
        yield report


@contextmanager
def requested(
    source: str,
    files: options.FileOptions,
    design: options.DesignOptions,
    method: options.MethodOptions,
    compute: options.ComputeOptions,
    known_features: Collection[str] = (),
) -> Iterator[Request]:
    weights = listed(method.weight or ["optimal"])
    parsed = Options.parse(**asdict(replace(method, weight=weights)), nan_policy=design.nan_policy)
    selection = _selection(design.sel or [])
    mu = read_mu(design.mu, reading_of(files))
    if not known_features and hasattr(mu, "index"):
        known_features = list(mu.index)
    columns = [name for name in (design.subject, design.visit, design.by) if name]
    with (
        computing(compute, "Testing") as report,
        tempfile.TemporaryDirectory(prefix="hdsign-") as scratch,
    ):
        reading = reading_of(
            files, known_features=known_features, known_columns=columns, progress=report
        )
        if compute.scheduler is not None and loading.is_converted(source):
            raise InputError(
                f"The workers cannot see a temporary copy of {source}. Use `hdsign import` first."
            )
        x = loading.pair(
            loading.load(source, reading, Path(scratch)),
            design.subject,
            design.visit,
            design.baseline,
        )
        cohort = Cohort.of(loading.select(x, selection), *loading.named_dims(source, reading))
        yield Request.of(cohort, mu, design.by, parsed, weight_dim=len(weights) > 1)


def check_output(out: options.OutputOptions, *inputs: Any) -> Path | None:
    return None if out.output is None else results.check_output(out.output, out.overwrite, inputs)


def deliver(result: xr.Dataset, out: options.OutputOptions, path: Path | None) -> None:
    if path is not None and out.output is not None:
        results.write_result(result, path, out.output.suffix)
        note(f"Wrote {result['status'].size:,} row(s) to {out.output}.")


def labels_of(result: xr.Dataset) -> list[str]:
    """The columns that tell one test from another."""
    return [str(name) for name, coord in result.coords.items() if not coord.dims] + list(
        map(str, result["status"].dims)
    )


def listed(values: list[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",")]


def _selection(given: list[str]) -> dict[str, str]:
    selection: dict[str, str] = {}
    for item in given:
        name, equals, label = (part.strip() for part in item.partition("="))
        if not equals or not name:
            raise InputError(f"--sel takes a name and a label, as in hour=12, not {item!r}.")
        selection[name] = f"{selection[name]},{label}" if name in selection else label
    return selection
