"""One run of a pipeline: lock, compare, compute or resume, publish."""

import errno
import platform
import shutil
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from hdsign_dask.errors import Busy, RunError
from hdsign_dask.io.files.locks import locked
from hdsign_dask.io.files.publish import remove
from hdsign_dask.io.read_options import Progress
from hdsign_dask.pipeline.config import Pipeline
from hdsign_dask.pipeline.runs.fingerprints import Fingerprints, digest
from hdsign_dask.pipeline.runs.folder import FORMAT_VERSION, Runs, read_manifest, write_json
from hdsign_dask.pipeline.runs.journal import Journal, now
from hdsign_dask.version import __version__

_LIBRARIES = ("numpy", "scipy", "dask", "distributed", "xarray", "zarr", "numba")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def run(
    pipeline: Pipeline, force: bool, progress: Progress, show: Callable[[str], None]
) -> tuple[Path, dict[str, Any], bool]:
    """Return the folder of the current run, its manifest, and whether it was made just now."""
    runs = Runs(pipeline.output.path)
    try:
        with locked(runs.lock, f"The output {runs.folder}") as still_locked:
            journal = Journal(runs, runs.private / "run.log", progress, show)
            try:
                return _run_locked(pipeline, runs, force, journal, still_locked)
            except Exception as error:
                if not isinstance(error, Busy):
                    runs.note_state(error=str(error) or type(error).__name__)
                raise
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise RunError(
            f"No room to write in {runs.folder}: {error.strerror}. Earlier runs are intact; "
            "make room, and the same command resumes."
        ) from error


def _run_locked(
    pipeline: Pipeline, runs: Runs, force: bool, journal: Journal, still_locked: Callable[[], None]
) -> tuple[Path, dict[str, Any], bool]:
    started, clock = now(), time.monotonic()
    runs.prepare()
    fingerprints = Fingerprints(runs.private / "fingerprints.json")
    previous = next(reversed(runs.finished()), None)
    inputs = fingerprints.of_pipeline(pipeline)
    fingerprints.save()
    if previous and not force and read_manifest(previous)["fingerprints"]["key"] == inputs["key"]:
        runs.note_state()
        runs.note_up_to_date(now())
        return previous, read_manifest(previous), False

    # Slow to import, and a run that is up to date should end at once.
    from hdsign_dask.pipeline.assembly import assemble

    versions = {"hdsign-dask": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    # Checkpoints are pickles of our own classes, which change between commits of one version.
    code = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    work = runs.work(digest([inputs["key"], versions, code]))
    _compute(pipeline, runs, work, journal)
    if fingerprints.of_pipeline(pipeline) != inputs:
        remove(work)
        raise RunError("The input changed while it was read, so nothing was published. Run again.")

    name, draft = runs.next_name(), work / "run"
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "pipeline": pipeline.name,
        "run": name,
        "started": started,
        "previous": previous and previous.name,
        "fingerprints": inputs,
        "versions": versions,
    }
    with journal.timed("report"):
        manifest = assemble(
            pipeline, work, draft, previous, manifest | {"warnings": journal.warnings}
        )
    timings = journal.timings | {"total": round(time.monotonic() - clock, 3)}
    manifest |= {"finished": now(), "timings": timings}
    write_json(draft / "manifest.json", manifest)
    shutil.copyfile(journal.log, draft / "run.log")
    still_locked()
    folder = runs.publish(draft, name)
    remove(work)
    runs.note_state()
    return folder, manifest, True


def _compute(pipeline: Pipeline, runs: Runs, work: Path, journal: Journal) -> None:
    from hdsign_dask.pipeline.computing import compute

    journal.log = work / "run.log"
    journal.say(f"{'Resuming' if journal.log.exists() else 'Starting'} {pipeline.name}.")
    try:
        with journal.recording_warnings():
            compute(pipeline, runs, work, journal)
    except BaseException as error:
        journal.say(f"Stopped: {type(error).__name__}: {error}", aloud=False)
        raise
