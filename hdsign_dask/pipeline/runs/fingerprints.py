"""What a run depends on, reduced to one key. Equal keys mean equal results."""

import hashlib
import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec

from hdsign_dask.errors import InputError, RunError, warn
from hdsign_dask.io.files.locations import is_url
from hdsign_dask.io.files.publish import published
from hdsign_dask.io.files.remote import is_denied, retried, split_query
from hdsign_dask.pipeline.config import Pipeline, Screen
from hdsign_dask.version import __version__

MOST_BYTES_HASHED = 5_000_000_000
"""Larger inputs are told apart by sizes and times, so that the driver need not read them."""

_REMOTE_MARKS = (
    "ETag",
    "etag",
    "md5Hash",
    "crc32c",
    "mtime",
    "LastModified",
    "last_modified",
    "created",
)
_SETTLED_NANOSECONDS = 2 * 10**9


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


class Fingerprints:
    """Remembers the hash of each file for as long as its size and times stay the same."""

    def __init__(self, memo: Path) -> None:
        self._memo = memo
        self._known = dict[str, str]()
        self._used = dict[str, str]()
        self._unlistable = uuid.uuid4().hex
        with suppress(OSError, ValueError):
            self._known = json.loads(memo.read_bytes())

    def of_pipeline(self, pipeline: Pipeline) -> dict[str, str]:
        """Return the fingerprints of the input, of the other files and of the options, and their
        key.
        """
        source = pipeline.input
        options = pipeline.model_dump(include={"input", "pairing"})
        cohort = source.path and self.of(source.path, source.storage_options)
        cohort = cohort or digest(options["input"]["simulate"])
        files = {"samples": source.samples and self.of(str(source.samples))}
        files |= {"features": self.of(str(source.features))} if source.features else {}
        # Where a file lies, and the credentials that open it, do not change a result.
        options["input"] |= dict.fromkeys(("path", "samples", "features", "storage_options"))
        for one in pipeline.analyses:
            paths = {
                "mu": one.mu if isinstance(one.mu, str) else None,
                "sets": one.sets if isinstance(one, Screen) else None,
            }
            files |= {
                f"{one.name}.{key}": self.of(str(path)) for key, path in paths.items() if path
            }
            options[f"analysis {one.name}"] = one.model_dump(
                exclude={key for key, path in paths.items() if path}
            )
        options |= pipeline.output.model_dump(exclude={"path"})
        parts = {
            "input": cohort,
            "files": digest(files),
            "options": digest(options),
            "version": __version__,
        }
        return parts | {"key": digest(parts)}

    def of(self, location: str, storage_options: dict[str, Any] | None = None) -> str:
        if is_url(location):
            return self._of_remote(location, storage_options or {})
        root = Path(location)
        inside = [
            Path(folder, name)
            for folder, _, names in os.walk(root, followlinks=True)
            for name in names
        ]
        stats = {path: path.stat() for path in (inside if root.is_dir() else [root])}
        small = sum(stat.st_size for stat in stats.values()) <= MOST_BYTES_HASHED
        return digest(
            {
                path.relative_to(root).as_posix(): self._hash(path, s)
                if small
                else (s.st_size, s.st_mtime_ns, s.st_ctime_ns)
                for path, s in stats.items()
            }
        )

    def save(self) -> None:
        if self._used != self._known:
            with published(self._memo) as draft:
                draft.write_text(json.dumps(self._used))

    def _hash(self, path: Path, stat: os.stat_result) -> str:
        mark = f"{path} {stat.st_ino} {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}"
        found: str | None = self._used.get(mark) or self._known.get(mark)
        if found is None:
            with path.open("rb") as file:
                found = hashlib.file_digest(file, "sha256").hexdigest()
        # On a coarse clock, a file that was just written can change again and keep its times.
        if time.time_ns() - stat.st_ctime_ns > _SETTLED_NANOSECONDS:
            self._used[mark] = found
        return found

    def _of_remote(self, url: str, storage_options: dict[str, Any]) -> str:
        try:
            disk, root = retried(lambda: fsspec.core.url_to_fs(url, **storage_options), url)
            disk.invalidate_cache()
            is_signed = bool(split_query(url)[1])  # Its index pages give no versions either.
            listed = {} if is_signed else retried(lambda: disk.find(root, detail=True), url)
        except RunError:
            raise
        except Exception as error:
            if not is_denied(error):
                raise InputError(f"Cannot list {url}: {error}") from error
            listed = {}
        marks = {
            name.removeprefix(root): (
                about.get("size"),
                next((about[key] for key in _REMOTE_MARKS if key in about), None),
            )
            for name, about in listed.items()
        }
        if not marks or any(mark is None for _, mark in marks.values()):
            warn(
                f"The files of {url} cannot be listed with their versions, so every run starts "
                "anew."
            )
            return self._unlistable
        return digest(marks)
