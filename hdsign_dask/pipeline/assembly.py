"""Put together the folder of a run from its finished analyses."""

import json
import shutil
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from ruamel.yaml import YAML

from hdsign_dask.analysis.report import hits, page
from hdsign_dask.errors import without_secrets
from hdsign_dask.io.files.publish import remove
from hdsign_dask.io.results import write_result, write_table
from hdsign_dask.pipeline.config import Pipeline, Screen, Test
from hdsign_dask.pipeline.runs.folder import read_manifest


def assemble(
    pipeline: Pipeline, work: Path, draft: Path, previous: Path | None, manifest: dict[str, Any]
) -> dict[str, Any]:
    """Fill ``draft`` with all but the manifest and the log, and return the fuller manifest."""
    remove(draft)
    (draft / "results").mkdir(parents=True)
    alpha, sections, summaries, changed = pipeline.output.alpha, [], [], []
    alpha_before = alpha if previous is None else read_manifest(previous)["alpha"]
    for entry in pipeline.analyses:
        result = hits.read_result(work, entry.name)
        notes = json.loads((work / "results" / f"{entry.name}.json").read_bytes())
        assert result is not None
        stored = Path("results", f"{entry.name}.zarr")
        shutil.copytree(work / stored, draft / stored)
        for suffix in pipeline.output.formats:
            write_result(result, draft / "results" / f"{entry.name}.{suffix}", f".{suffix}")
        moves = None
        if previous is not None:
            moves = hits.changes(
                result, hits.read_result(previous, entry.name), alpha, alpha_before
            )
            changed.append(moves.assign(analysis=entry.name))
        summaries.append(_summary(entry, result, moves, alpha) | {"plan": notes["plan"]})
        sections.append(page.Section(entry.name, result, notes, moves))
    columns = ["analysis", "test", "change", "pvalue_before", "pvalue_now"]
    table = pd.concat(changed)[columns] if changed else pd.DataFrame(columns=columns)
    write_table(table, draft / "changes.csv")
    resolved = _without_secrets(pipeline.model_dump(mode="json"))
    YAML(typ="rt").dump(resolved, draft / "config.yaml")
    manifest = manifest | {
        "input": resolved["input"]["path"] or "simulated",
        "alpha": alpha,
        "analyses": summaries,
    }
    (draft / "report.html").write_text(
        page.render(manifest, resolved["pairing"], sections), encoding="utf-8"
    )
    return manifest


def _summary(
    entry: Test, result: xr.Dataset, moves: pd.DataFrame | None, alpha: float
) -> dict[str, Any]:
    counts = {
        kind: None if moves is None else int((moves["change"] == kind).sum())
        for kind in ("gained", "lost")
    }
    return {
        "name": entry.name,
        "kind": "screen" if isinstance(entry, Screen) else "test",
        "rng": entry.rng,
        "tests": int(result["pvalue"].notnull().sum()),
        "hits": int((result[hits.deciding_pvalue(result)] <= alpha).sum()),
        **counts,
    }


def _without_secrets(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config without credentials in storage options or URLs, since
    run folders travel.
    """
    source = config["input"]
    if source["storage_options"]:
        source["storage_options"] = dict.fromkeys(source["storage_options"], "(not recorded)")
    source["path"] = source["path"] and without_secrets(source["path"])
    return config
