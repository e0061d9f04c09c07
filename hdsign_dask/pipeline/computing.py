"""Compute the analyses of a run in its work folder, from wherever an earlier attempt stopped."""

import json
import os
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.report.hits import remarks
from hdsign_dask.analysis.report.notes import notes
from hdsign_dask.engine.runtime.graph import checkpointed
from hdsign_dask.engine.runtime.progress import reporting
from hdsign_dask.engine.runtime.resources import Resources, active_client
from hdsign_dask.errors import RunError
from hdsign_dask.io.files.publish import remove
from hdsign_dask.io.results import write_result
from hdsign_dask.pipeline.clusters import connection
from hdsign_dask.pipeline.config import Pipeline
from hdsign_dask.pipeline.runs import checkpoints
from hdsign_dask.pipeline.runs.fingerprints import digest
from hdsign_dask.pipeline.runs.folder import Runs, write_json
from hdsign_dask.pipeline.runs.journal import Journal
from hdsign_dask.pipeline.steps import Steps, naming


def compute(pipeline: Pipeline, runs: Runs, work: Path, journal: Journal) -> None:
    """Leave each analysis's result in ``work``, but for those that are there already."""
    cluster = pipeline.cluster
    resources = connection.planned_resources(cluster, pipeline.memory)
    with (
        journal.timed("input"),
        reporting(lambda done, total: journal.progress("input", done, total)),
    ):
        _keeping_warnings(journal, work / "input.json")
        steps = Steps(pipeline.input, pipeline.pairing, pipeline.analyses)
        analyses = steps.prepare(work, journal.progress, pipeline.memory)
        write_json(work / "input.json", {"warnings": journal.warnings})
        if cluster is not None and cluster.kind != "scheduler":
            for analysis in analyses.values():  # Refuse what cannot fit before any job is queued.
                analysis.plan(resources)
    with ExitStack() as stack:
        check, shared = None, True
        if cluster is not None:
            with journal.timed("cluster"):
                check = stack.enter_context(connection.connected(cluster, runs))
            resources = connection.planned_resources(cluster, pipeline.memory)
            shared = _workers_see(work, pipeline, journal)

        def watch(done: int, total: int) -> None:
            if check is not None:
                check()
            journal.progress(journal.step, done, total)

        stack.enter_context(reporting(watch))
        resources = _as_before(resources, work / "resources.json")
        for name, analysis in analyses.items():
            with journal.timed(f"analysis {name}"), naming(name):
                _analyse(name, analysis, resources, work, journal, shared, pipeline)


def _keeping_warnings(journal: Journal, record: Path) -> bool:
    """Return whether an earlier attempt finished a step, and if so take over its warnings."""
    if record.exists():
        for text in json.loads(record.read_bytes())["warnings"]:
            journal.warn(text)
    return record.exists()


def _workers_see(work: Path, pipeline: Pipeline, journal: Journal) -> bool:
    if all(active_client().run(os.path.isdir, str(work), on_error="ignore").values()):
        return True
    if pipeline.input.is_copied:
        raise RunError(
            f"The workers cannot see {work}. Put the output on a shared disk, or give a store "
            "that they can read."
        )
    journal.warn(
        "The workers cannot see the output folder, so an interrupted analysis starts over."
    )
    return False


def _as_before(resources: Resources, record: Path) -> Resources:
    """Return the interrupted attempt's resources if they still fit, since checkpoints follow a
    plan.
    """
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
    pipeline: Pipeline,
) -> None:
    record = work / "results" / f"{name}.json"
    if _keeping_warnings(journal, record):
        journal.say(f"{name}: finished before the interruption.")
        return
    own_threads = active_client() is None
    plan = analysis.plan(resources, own_threads=own_threads)
    plan = analysis.with_room(plan, pipeline.scratch, own_threads=own_threads)
    described = plan.describe()
    journal.say(f"{name}: " + "; ".join(f"{key} {value}" for key, value in described.items()))
    plan_key = digest([asdict(plan.resources), described])[:16]
    saved = checkpoints.Folder(work / "checkpoints" / name / plan_key)
    if saved.count():
        journal.say(f"{name}: resuming from {saved.count()} checkpoints.")
    with checkpointed(saved if shared else None):
        result = analysis.run_plan(plan, scratch=pipeline.scratch)
    for remark in remarks(result, pipeline.output.alpha):
        journal.say(f"{name}: {remark}")
    more = notes(analysis, result, pipeline.output.alpha, plan.resources)
    write_result(result, work / "results" / f"{name}.zarr", ".zarr")
    write_json(record, more | {"plan": described, "warnings": journal.warnings})
    remove(saved.path.parent)
