"""Scratch space: each process keeps the columns that it has read in a local folder.

A file is only ever a copy of what the store has. Where one cannot be written, or has gone, the
store is read again, so a full disk or a lost worker changes no result.
"""

import os
import shutil
import socket
import tempfile
import threading
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil

from hdsign_dask.engine.blocks.readers import copy_columns
from hdsign_dask.engine.runtime.resources import active_client, format_bytes
from hdsign_dask.errors import warn
from hdsign_dask.stats import Array

T = TypeVar("T")

_SHARE_OF_FREE_SPACE = 0.9


@dataclass
class _Folder:
    """One process's folder for one run."""

    path: Path
    locks: dict[str, threading.Lock] = field(default_factory=lambda: defaultdict(threading.Lock))
    written: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = field(default_factory=dict)
    """The type and shape of each whole file. Python 3.11 cannot parse .npy headers in threads."""
    failure: str | None = None
    """Why a file could not be written. No more are tried after that."""


_FOLDERS: dict[str, _Folder] = {}
_CLOSED: set[str] = set()
_GUARD = threading.Lock()


class Room(NamedTuple):
    """What one process finds in the place for its scratch folder."""

    disk: tuple[str, int]
    """The host and the device, which several workers may share."""
    process: int
    path: str
    free: int
    problem: str | None = None


@dataclass(frozen=True)
class Scratch:
    """The scratch space of one run. It travels with the tasks, and holds no data itself."""

    place: str | None = None
    """Where the folders are made. By default that is each machine's temporary folder."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def lack_of_room(self, size: int) -> str | None:
        """Return why some process cannot keep ``size`` bytes, or None if all can.

        This first removes what killed runs have left behind.
        """
        rooms = _everywhere(self._room)
        for room in rooms:
            needed = size * len({one.process for one in rooms if one.disk == room.disk})
            if room.problem is not None:
                return f"{room.path} {room.problem}"
            if needed > room.free * _SHARE_OF_FREE_SPACE:
                free = format_bytes(room.free)
                return f"it takes {format_bytes(needed)}, and {room.path} has {free} free"
        return None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Remove the folders of all processes at the end, and say if a disk filled up meanwhile."""
        failures: list[str | None] = []
        try:
            yield
        finally:
            with suppress(Exception):  # A cluster that has gone must not hide why.
                failures = _everywhere(self._close)
        if failure := next(filter(None, failures), None):
            warn(f"Scratch space could not be written ({failure}), so the store was read again.")

    def folder(self) -> _Folder:
        """Return this process's folder, which is made when its first file is written."""
        with _GUARD:
            if self.token in _CLOSED:  # This task was still running when its run was stopped.
                return _Folder(Path(os.devnull), failure="the run has ended")
            if self.token not in _FOLDERS:
                name = f"{_prefix()}{_identity(os.getpid())}-{self.token}"
                _FOLDERS[self.token] = _Folder(self._base() / name)
            return _FOLDERS[self.token]

    def _base(self) -> Path:
        return Path(self.place or tempfile.gettempdir())

    def _room(self) -> Room:
        base, host = self._base(), socket.gethostname()
        try:
            base.mkdir(parents=True, exist_ok=True)
            _remove_leftovers(base)
            tempfile.TemporaryFile(dir=base).close()
            room = Room(
                (host, base.stat().st_dev), os.getpid(), str(base), shutil.disk_usage(base).free
            )
        except OSError as error:
            return Room((host, 0), 0, str(base), 0, f"cannot be written ({error.strerror})")
        if self.place is None and _is_in_memory(base):
            return room._replace(problem="lies in memory, and not on a disk")
        return room

    def _close(self) -> str | None:
        with _GUARD:
            _CLOSED.add(self.token)
            folder = _FOLDERS.pop(self.token, None)
        if folder is None:
            return None
        failure, folder.failure = folder.failure, "the run has ended"
        for lock in list(folder.locks.values()):
            with lock:  # Wait for a file that is being written.
                pass
        shutil.rmtree(folder.path, ignore_errors=True)
        return failure


def remove_own_folders() -> None:
    """Remove the folders of a process that is about to end, though its threads may still write."""
    for folder in list(_FOLDERS.values()):
        folder.failure = "the process is ending"
        shutil.rmtree(folder.path, ignore_errors=True)


def _everywhere(function: Callable[[], T]) -> list[T]:
    """Return what ``function`` gives on each worker, or here if there is no cluster."""
    client = active_client()
    return [function()] if client is None else list(client.run(function).values())


def _prefix() -> str:
    """Return how this machine's folders begin. Other machines' may lie on the same disk."""
    return f"hdsign-scratch-{zlib.crc32(socket.gethostname().encode()):08x}-"


def _identity(pid: int) -> str:
    """Return a name for a living process, which a later one with its number will not have."""
    return f"{pid}-{round(psutil.Process(pid).create_time() - psutil.boot_time())}"


def _remove_leftovers(base: Path) -> None:
    """Remove the folders of this machine's processes that are no longer alive."""
    for path in base.glob(f"{_prefix()}*-*-*"):
        owner = path.name.removeprefix(_prefix()).rsplit("-", 1)[0]
        try:
            is_dead = _identity(int(owner.split("-")[0])) != owner
        except psutil.NoSuchProcess:
            is_dead = True
        except (ValueError, psutil.Error):
            is_dead = False
        if is_dead:
            shutil.rmtree(path, ignore_errors=True)


def _is_in_memory(path: Path) -> bool:
    """Return whether files there would count against the machine's memory."""
    mounts = [m for m in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(m[1])]
    deepest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return deepest is not None and deepest.fstype in ("tmpfs", "ramfs")


class Strip:
    """The wanted columns of one box of features. Each run of its rows has a file of its own."""

    def __init__(
        self, scratch: Scratch, name: str, wanted: Array | None, *reads: Callable[[], Array]
    ) -> None:
        """Each of ``reads`` gives a run of the box's rows, as (slices, rows, features)."""
        self._scratch, self._name, self._wanted, self._reads = scratch, name, wanted, reads

    def take(self, columns: Array) -> Array:
        """Return some of the wanted columns, as (slices, columns, rows)."""
        folder, runs = self._scratch.folder(), list(range(len(self._reads)))
        taken: dict[int, Array] = {}
        # Threads first take the runs that no other is at, and so share the reading of the store.
        for waits in False, True:
            for run in runs:
                with _GUARD:
                    lock = folder.locks[f"{self._name}-{run}"]
                if run not in taken and lock.acquire(blocking=waits):
                    try:
                        values = self._values(folder, run)
                    finally:
                        lock.release()
                    taken[run] = np.asarray(values).take(columns, axis=1)
        return taken[0] if len(runs) == 1 else np.concatenate([taken[r] for r in runs], axis=2)

    def _values(self, folder: _Folder, run: int) -> Array:
        """Return one run of rows, (slices, columns, rows), from its file or else from the store."""
        path = folder.path / f"{self._name}-{run}"
        if path.name in folder.written:
            dtype, shape = folder.written[path.name]
            with suppress(OSError, ValueError):  # The file may have been removed or cut short.
                return np.asarray(np.memmap(path, dtype, "r", shape=shape))
        raw = self._reads[run]()
        width = raw.shape[2] if self._wanted is None else len(self._wanted)
        values = np.empty((len(raw), width, raw.shape[1]), raw.dtype)
        copy_columns(raw, self._wanted, values)
        if folder.failure is None:
            try:
                folder.path.mkdir(mode=0o700, exist_ok=True)
                (draft := path.with_suffix(".draft")).write_bytes(values.data)
                draft.replace(path)
                folder.written[path.name] = values.dtype, values.shape
            except OSError as error:
                folder.failure = f"{folder.path.parent}: {error.strerror or error}"
        return values
