"""A lock that is safe on shared disks, and that does not outlive its holder.

The system's own lock on the file ends with the process. Some shared disks keep such locks within
one machine, or have none. So the holder also rewrites a record in the file all the time, and a
record from another machine is watched until it changes, or plainly does not.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from hdsign_dask.errors import Busy, RunError

BEAT, SILENCE = 1.0, 60.0
"""The seconds between two records of a holder, and the silence after which it counts as dead."""

_LONG_DEAD = 3600
"""The age in seconds at which a lock file is dead, though its time may be from another clock."""

_RECORD_BYTES = 1024


def holder(path: Path) -> tuple[str, int] | None:
    """Return the host and process that hold a lock, unless that process is known to be gone."""
    record = _record(path)
    try:
        with path.open("rb") as file:
            free, age = _try_lock(file.fileno(), shared=True), time.time() - path.stat().st_mtime
    except OSError:
        return None
    alive = free is False or (record and _may_live(record, free) and age < SILENCE)
    return (record.get("host", "an unknown host"), record.get("pid", 0)) if alive else None


@contextmanager
def locked(path: Path, what: str) -> Iterator[Callable[[], None]]:
    """Hold the lock or raise `Busy`. Yield a function that raises if the lock was lost since."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, stop, token = _acquire(path, what), threading.Event(), uuid.uuid4().hex
    own = {"host": socket.gethostname(), "pid": os.getpid(), "machine": _machine(), "token": token}

    def is_ours() -> bool:
        # A read can catch the record while it is written.
        return (_record(path) or _record(path) or _record(path)).get("token") == token

    def write() -> None:
        os.lseek(descriptor, 0, os.SEEK_SET)
        os.write(descriptor, json.dumps(own | {"beat": time.time()}).ljust(_RECORD_BYTES).encode())
        os.fsync(descriptor)

    def renew() -> None:
        while not stop.wait(BEAT):
            with suppress(OSError):
                if is_ours():
                    write()

    def check() -> None:
        if not is_ours():
            raise RunError(f"The lock on {what} was lost to another process.")

    renewer = threading.Thread(target=renew, daemon=True)
    try:
        write()
        renewer.start()
        yield check
    finally:
        stop.set()
        if renewer.is_alive():
            renewer.join()
        if is_ours():
            with suppress(OSError):  # Windows removes no open file; a free lock does no harm.
                path.unlink()
        os.close(descriptor)


def _acquire(path: Path, what: str) -> int:
    """Return the open lock file. `holder` takes the lock for a moment, so a refusal is retried."""
    for _ in range(10):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            free = _try_lock(descriptor)
            if free is not False and _is_at(descriptor, path):
                if _lives_elsewhere(path, free):
                    break
                if _is_at(descriptor, path):
                    return os.dup(descriptor)
        finally:
            os.close(descriptor)
        time.sleep(0.05)
    record = _record(path)
    host, pid = record.get("host", "an unknown host"), record.get("pid", 0)
    raise Busy(f"{what} is in use by process {pid} on {host}.")


def _is_at(descriptor: int, path: Path) -> bool:
    """Return whether the open file is still at ``path``. The last holder may have removed it."""
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False


def _try_lock(descriptor: int, shared: bool = False) -> bool | None:
    """Return whether the system's lock was taken, or None where the disk has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, _RECORD_BYTES, os.SEEK_SET)  # A locked byte cannot be read.
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _lives_elsewhere(path: Path, free: bool | None) -> bool:
    first, start = _record(path), time.monotonic()
    if not first or not _may_live(first, free):
        return False
    while time.monotonic() - start < SILENCE:
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime < _LONG_DEAD:
                time.sleep(BEAT / 4)
                if _record(path) not in (first, {}):
                    return True
                continue
        break
    return False


def _may_live(record: dict[str, Any], free: bool | None) -> bool:
    """Return whether a recorded holder may be alive, although it holds no system lock here."""
    if record["machine"] is None:  # Of release 0.1.0, which took no such lock.
        here = record["host"] == socket.getfqdn()
        return record["beat"] > time.time() and (not here or psutil.pid_exists(record["pid"]))
    if record["machine"] != _machine():
        return True
    return free is None and bool(psutil.pid_exists(record["pid"]))


def _record(path: Path) -> dict[str, Any]:
    """Return what the lock file says of its holder, or nothing if it is empty, gone or damaged."""
    with suppress(OSError, ValueError, TypeError):
        text = path.read_bytes()[:_RECORD_BYTES].decode()
        if not text.startswith("{"):  # A claim of release 0.1.0, whose time is when it expires.
            _, host, pid, _ = text.rsplit("|", 3)
            return {"host": host, "pid": int(pid), "machine": None, "beat": path.stat().st_mtime}
        record: dict[str, Any] = json.loads(text)
        return record if {"host", "pid", "machine"} <= record.keys() else {}
    return {}


def _machine() -> str:
    """Return a name for this machine's boot and space of process ids. Host names can be shared."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return f"{socket.gethostname()} {uuid.getnode()}"
