"""A lock that is safe on shared disks, and that does not outlive its holder."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import psutil
from flufl.lock import Lock, LockError, TimeOutError

from hdsign_dask.errors import Busy

LIFETIME = timedelta(minutes=5)
"""The holder renews the lock all the time. One left by a killed process on another host expires."""


def holder(path: Path) -> tuple[str, int] | None:
    """The host and process that hold a lock, unless that process is known to be gone."""
    try:
        host, pid, _ = Lock(str(path), separator="|").details
        expires = path.stat().st_mtime
    except (LockError, OSError, ValueError):
        return None
    if host == socket.getfqdn():
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE and expires > time.time():
                return host, pid
        return None
    return (host, pid) if expires > time.time() else None


@contextmanager
def locked(path: Path, what: str) -> Iterator[Callable[[], None]]:
    """Hold the lock or raise `Busy`. Gives a function that raises if it was lost since."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = Lock(str(path), LIFETIME, separator="|")
    stop = threading.Event()
    _expire_if_abandoned(path)
    try:
        lock.lock(timeout=timedelta(seconds=0.2))
    except TimeOutError:
        host, pid = holder(path) or ("an unknown host", 0)
        raise Busy(f"{what} is in use by process {pid} on {host}.") from None

    def renew() -> None:
        while not stop.wait(LIFETIME.total_seconds() / 10):
            with suppress(LockError, OSError):
                lock.refresh()

    def check() -> None:
        if not lock.is_locked:
            raise Busy(f"The lock on {what} expired and another process took it.")

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield check
    finally:
        stop.set()
        renewer.join()
        lock.unlock(unconditionally=True)


def _expire_if_abandoned(path: Path) -> None:
    """Backdate the dead holder's own claim, which cannot harm a lock that was taken meanwhile."""
    with suppress(LockError, OSError, ValueError):
        claim = path.read_text()
        if holder(path) is None and Path(claim).parent == path.parent:
            os.utime(claim, (0, 0))
