"""One run of a pipeline: lock, compare, compute or resume, publish."""

import errno
import json
import os
import platform
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.leading import explain
from hdsign_dask.engine.graph import checkpointed
from hdsign_dask.engine.progress import reporting
from hdsign_dask.engine.resources import Resources, active_client
from hdsign_dask.errors import Busy, InputError, RunError
from hdsign_dask.io.locks import locked
from hdsign_dask.io.publish import remove
from hdsign_dask.io.reading import Progress
from hdsign_dask.io.results import write_result
from hdsign_dask.pipeline import checkpoints, hits, steps
from hdsign_dask.pipeline.config import Pipeline
from hdsign_dask.pipeline.fingerprints import Fingerprints, digest
from hdsign_dask.pipeline.journal import Journal, now
from hdsign_dask.pipeline.runs import FORMAT_VERSION, Runs, read_manifest, write_json
from hdsign_dask.version import __version__

_LIBRARIES = ("numpy", "scipy", "dask", "distributed", "xarray", "zarr", "numba")
_ROWS_EXPLAINED, _LEADING_FEATURES = 200, 4
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def run(
    pipeline: Pipeline, force: bool, progress: Progress, show: Callable[[str], None]
) -> tuple[Path, dict[str, Any], bool]:
    """The folder of the current run, its manifest, and whether it was made just now."""
    runs = Runs(pipeline.output.path)
    try:
        with locked(runs.lock, f"The output {runs.folder}") as still_locked:
            try:
                return _run_locked(
                    pipeline,
                    runs,
                    force,
                    Journal(runs, runs.private / "run.log", progress, show),
                    still_locked,
                )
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
    fingerprints, previous = (
        Fingerprints(runs.private / "fingerprints.json"),
        next(reversed(runs.finished()), None),
    )
    inputs = fingerprints.of_pipeline(pipeline)
    fingerprints.save()
    if previous and not force and read_manifest(previous)["fingerprints"]["key"] == inputs["key"]:
        runs.note_state()
        return previous, read_manifest(previous), False

    versions = {"hdsign-dask": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    work = runs.work(digest([inputs["key"], versions]))
    journal.log = work / "run.log"
    journal.say(f"{'Resuming' if journal.log.exists() else 'Starting'} {pipeline.name}.")
    try:
        with journal.recording_warnings():
            _compute(pipeline, runs, work, journal)
    except BaseException as error:
        journal.say(f"Stopped: {type(error).__name__}: {error}", aloud=False)
        raise
    if fingerprints.of_pipeline(pipeline) != inputs:
        remove(work)
        raise RunError("The input changed while it was read, so nothing was published. Run again.")

    from hdsign_dask.pipeline.assembly import assemble  # Matplotlib is slow to import.

    name, draft = runs.next_name(), work / "run"
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "pipeline": pipeline.name,
        "run": name,
        "started": started,
    }
    manifest |= {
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
    """Leave each analysis's result in ``work``, but for those that are there already."""
    from hdsign_dask.pipeline import clusters

    cluster = pipeline.cluster
    resources = clusters.planned_resources(cluster, pipeline.memory)
    with (
        journal.timed("input"),
        reporting(lambda done, total: journal.progress("input", done, total)),
    ):
        _keeping_warnings(journal, work / "input.json")
        analyses = steps.prepare(pipeline, work, journal.progress)
        write_json(work / "input.json", {"warnings": journal.warnings})
        if cluster is not None and cluster.kind != "scheduler":
            for analysis in analyses.values():  # Refuse what cannot fit before any job is queued.
                analysis.plan(resources)
    with ExitStack() as stack:
        check, shared = None, True
        if cluster is not None:
            with journal.timed("cluster"):
                check = stack.enter_context(clusters.connected(cluster, runs))
            resources = clusters.planned_resources(cluster, pipeline.memory)
            shared = _workers_see(work, pipeline, journal)

        def watch(done: int, total: int) -> None:
            if check is not None:
                check()
            journal.progress(journal.step, done, total)

        stack.enter_context(reporting(watch))
        resources = _as_before(resources, work / "resources.json")
        for name, analysis in analyses.items():
            with journal.timed(f"analysis {name}"):
                try:
                    _analyse(
                        name, analysis, resources, work, journal, shared, pipeline.output.alpha
                    )
                except InputError as error:
                    raise InputError(f"{name}: {error}") from error


def _keeping_warnings(journal: Journal, record: Path) -> bool:
    """Whether an earlier attempt finished a step; if so, its warnings still hold."""
    if record.exists():
        for text in json.loads(record.read_bytes())["warnings"]:
            journal.warn(text)
    return record.exists()


def _workers_see(work: Path, pipeline: Pipeline, journal: Journal) -> bool:
    if all(active_client().run(os.path.isdir, str(work), on_error="ignore").values()):
        return True
    if steps.needs_copy(pipeline):
        raise RunError(
            f"The workers cannot see {work}. Put the output on a shared disk, or give a store "
            "that they can read."
        )
    journal.warn(
        "The workers cannot see the output folder, so an interrupted analysis starts over."
    )
    return False


def _as_before(resources: Resources, record: Path) -> Resources:
    """Those of the interrupted attempt if they still fit: its checkpoints follow its plan."""
    if record.exists():
        before = Resources(**json.loads(record.read_bytes()))
        if before.memory <= resources.memory and before.threads >= resources.threads:
            return before
    write_json(record, asdict(resources))
    return resources


def _analyse(
    name: str,
    analysis: Analysis,
    resources: Resources,
    work: Path,
    journal: Journal,
    shared: bool,
    alpha: float,
) -> None:
    record = work / "results" / f"{name}.json"
    if _keeping_warnings(journal, record):
        journal.say(f"{name}: finished before the interruption.")
        return
    plan = analysis.plan(resources, own_threads=active_client() is None)
    journal.say(f"{name}: " + "; ".join(f"{key} {value}" for key, value in plan.describe().items()))
    saved = checkpoints.Folder(work / "checkpoints" / name / digest(asdict(plan.resources))[:16])
    if saved.count():
        journal.say(f"{name}: resuming from {saved.count()} checkpoints.")
    with checkpointed(saved if shared else None):
        result = analysis.run_plan(plan)
    pvalues = result["pvalue"].values.ravel()
    order = np.lexsort((-result["z"].values.ravel(), pvalues))[:_ROWS_EXPLAINED]
    is_hit = result[hits.deciding_pvalue(result)].values.ravel()[order] <= alpha
    rows = order[is_hit | (np.arange(len(order)) == 0)].tolist()
    try:
        found = explain(analysis, result, rows, _LEADING_FEATURES, plan.resources)
    except InputError as error:
        journal.warn(f"{name}: the report has no leading features. {error}")
        found = {}
    write_result(result, work / "results" / f"{name}.zarr", ".zarr")
    leading = {row: one.features for row, one in found.items()}
    radii = {"row": rows[0], "values": found[rows[0]].radii} if rows[0] in found else None
    write_json(
        record,
        {"plan": plan.describe(), "leading": leading, "radii": radii, "warnings": journal.warnings},
    )
    remove(saved.path.parent)
