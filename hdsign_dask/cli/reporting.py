"""The report of one command."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.cli.terminal import note
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import HdsignWarning, one_of, without_secrets
from hdsign_dask.io.files.publish import check_target, published
from hdsign_dask.pipeline.options import Pairing
from hdsign_dask.version import __version__

ALPHA = 0.05
_MARK = b'content="hdsign-dask report"'

Reporter = Callable[[Analysis, xr.Dataset, str | int | None], None]


@contextmanager
def reporter(
    report: Path | None, overwrite: bool, pairing: Pairing, source: str, *inputs: Any
) -> Iterator[Reporter]:
    """Check the report's path before any work, keep the warnings, and yield what writes the report.

    Only an earlier report is replaced without ``overwrite``.
    """
    if report is None:
        yield lambda *_: None
        return
    one_of("ending of a report", report.suffix.lower(), (".html", ".htm"))
    ours = report.expanduser().is_file() and _MARK in report.expanduser().read_bytes()[:2000]
    path = check_target(report, overwrite or ours, Path.is_file, (source, *inputs))
    said, show = dict[str, None](), warnings.showwarning

    def keep(message: Any, category: type[Warning], *more: Any, **others: Any) -> None:
        said.update({str(message): None} if issubclass(category, HdsignWarning) else {})
        show(message, category, *more, **others)

    def write(analysis: Analysis, result: xr.Dataset, memory: str | int | None) -> None:
        from hdsign_dask.analysis.report import page
        from hdsign_dask.analysis.report.notes import notes

        more = notes(analysis, result, ALPHA, Resources.find(memory))
        section = page.Section("screen" if "set" in result.dims else "test", result, more)
        manifest = {
            "pipeline": report.stem,
            "run": None,
            "versions": {"hdsign-dask": __version__},
            "input": without_secrets(source),
            "alpha": ALPHA,
            "warnings": list(said),
        }
        paired = dict(pairing) if pairing.model_fields_set else None
        with published(path) as draft:
            draft.write_text(page.render(manifest, paired, [section]), encoding="utf-8")
        note(f"Wrote the report {report}.")

    warnings.showwarning = keep
    try:
        yield write
    finally:
        warnings.showwarning = show
