"""A pipeline's output folder. docs/formats.md describes it."""

import json
import os
import re
import stat
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hdsign_dask.errors import InputError
from hdsign_dask.io.files.locks import holder
from hdsign_dask.io.files.publish import published, remove, scratch_beside, sync, sync_names

FORMAT_VERSION = 1

_RUN_NAME = re.compile(r"(\d+)-\d{8}T\d{6}Z")


def read_manifest(run: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((run / "manifest.json").read_bytes())
        version = manifest["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The run {run} has no readable manifest.json. Restore it, or move the run away."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{run} has run format {version}, and this release reads format {FORMAT_VERSION}. "
            "Upgrade hdsign-dask."
        )
    return manifest


def write_json(path: Path, value: Any) -> None:
    with published(path) as draft:
        draft.write_text(json.dumps(value, indent=1, allow_nan=False), encoding="utf-8")


@dataclass(frozen=True)
class Runs:
    folder: Path

    @property
    def lock(self) -> Path:
        return self.folder / ".hdsign.lock"

    @property
    def private(self) -> Path:
        """The folder of unfinished work, keys and caches. Nothing outside it is ever deleted."""
        return self.folder / ".hdsign"

    @property
    def job_logs(self) -> Path:
        return self.folder / "job-logs"

    def prepare(self) -> None:
        latest = self.folder / "latest"
        if latest.exists() and not latest.is_symlink():
            raise InputError(
                f"{latest} is in the way of the link to the last run. Choose another output."
            )
        self.private.mkdir(mode=0o700, exist_ok=True)
        # Checkpoints are pickles and the workers' keys lie here, so nobody else may reach them.
        about = self.private.lstat()
        if hasattr(os, "geteuid") and (about.st_uid != os.geteuid() or stat.S_ISLNK(about.st_mode)):
            raise InputError(
                f"{self.private} belongs to another user. Have them remove it, or choose another "
                "output."
            )
        self.private.chmod(0o700)
        self._point_to_latest()

    def finished(self) -> list[Path]:
        """Return the folders of the finished runs, oldest first. Only complete ones have such
        names.
        """
        named = [
            (int(found[1]), path)
            for path in self.folder.glob("runs/*")
            if (found := _RUN_NAME.fullmatch(path.name))
        ]
        return [path for _, path in sorted(named)]

    def work(self, key: str) -> Path:
        """Return the folder of the unfinished run with this key.

        Those of other keys are of no use.
        """
        own = self.private / f"work-{key[:32]}"
        for other in self.private.glob("work-*"):
            if other != own:
                remove(other)
        own.mkdir(exist_ok=True)
        return own

    def next_name(self) -> str:
        last = max((int(path.name.split("-")[0]) for path in self.finished()), default=0)
        return f"{last + 1:04}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"

    def publish(self, draft: Path, name: str) -> Path:
        sync(draft)
        (self.folder / "runs").mkdir(exist_ok=True)
        run = draft.rename(self.folder / "runs" / name)
        sync_names(run.parent)
        self._point_to_latest()
        return run

    def note_state(self, **state: Any) -> None:
        """Record the state for `status`.

        A failure to write must not end a run, or hide its error.
        """
        with suppress(OSError):
            write_json(self.folder / ".hdsign.state.json", state)

    def note_up_to_date(self, time: str) -> None:
        with suppress(OSError):
            write_json(self.folder / ".hdsign.checked.json", time)

    def status(self) -> dict[str, Any]:
        held = holder(self.lock)
        noted = {}
        runs = [_summary(path) for path in self.finished()]
        with suppress(OSError, ValueError):
            noted = json.loads((self.folder / ".hdsign.state.json").read_bytes())
        good = [run["finished"] for run in runs[-1:]]
        with suppress(OSError, ValueError):
            good += [json.loads((self.folder / ".hdsign.checked.json").read_bytes())] * len(good)
        states = {
            "running": held,
            "failed": noted.get("error"),
            "interrupted": noted.get("progress"),
            "finished": runs,
        }
        return {
            "state": next((state for state, holds in states.items() if holds), "never run"),
            "holder": held and {"host": held[0], "pid": held[1]},
            "progress": noted.get("progress"),
            "error": noted.get("error"),
            "latest": runs[-1]["run"] if runs else None,
            "runs": runs,
            "last_good": max(good, default=None),
        }

    def _point_to_latest(self) -> None:
        link, finished = self.folder / "latest", self.finished()
        if finished and link.resolve() != finished[-1].resolve():
            with scratch_beside(link) as draft:
                newest = finished[-1].relative_to(self.folder)
                try:
                    draft.symlink_to(newest, target_is_directory=True)
                    draft.replace(link)
                except OSError:  # As on Windows, and on disks without links.
                    remove(draft)
                    remove(link)
                    draft.write_text(newest.as_posix())
                    draft.replace(link.with_suffix(".txt"))


def _summary(run: Path) -> dict[str, Any]:
    manifest = read_manifest(run)
    counts = {
        key: sum(one[key] or 0 for one in manifest["analyses"])
        for key in ("tests", "hits", "gained", "lost")
    }
    return {
        "run": run.name,
        "finished": manifest["finished"],
        "seconds": manifest["timings"]["total"],
        **counts,
    }
