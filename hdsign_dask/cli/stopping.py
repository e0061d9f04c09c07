"""End promptly on SIGTERM and Ctrl-C. Batch systems stop a job with the first."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_GRACE = 2.0
"""The seconds that a stopped process gets to cancel its workers' jobs and to free its locks."""


@contextmanager
def ending_promptly() -> Iterator[None]:
    """End the process on a signal without waiting for its threads, which cannot be stopped."""
    caught: list[int] = []

    def unwind(number: int, _frame: Any) -> None:
        if not caught:
            caught.append(number)
            sys.exit(128 + number)

    heeded = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    before = {number: signal.signal(number, unwind) for number in heeded}
    # A handler waits for the main thread, which may be in a long call. This does not.
    alarm, listener = socket.socketpair()
    alarm.setblocking(False)
    earlier = signal.set_wakeup_fd(alarm.fileno(), warn_on_full_buffer=False)
    watcher = threading.Thread(target=_watch, args=[listener], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        if caught:
            _end(caught[0])
        signal.set_wakeup_fd(earlier)
        with alarm:
            alarm.shutdown(socket.SHUT_WR)
        watcher.join()  # A signal that some library's handler took still sets the exit code.
        for number, handler in before.items():
            signal.signal(number, handler)


def _watch(listener: socket.socket) -> None:
    with listener:
        while byte := listener.recv(1):
            if byte[0] in _SIGNALS:
                time.sleep(_GRACE)
                _end(byte[0])


def _end(number: int) -> NoReturn:
    import psutil

    with suppress(psutil.Error):
        for child in psutil.Process().children(recursive=True):  # Local workers.
            with suppress(psutil.Error):
                child.kill()
    if publish := sys.modules.get("hdsign_dask.io.files.publish"):
        publish.remove_all_scratch()
    if scratch := sys.modules.get("hdsign_dask.engine.blocks.scratch"):
        scratch.remove_own_folders()
    with suppress(OSError, ValueError, RuntimeError):
        sys.stdout.flush()
    os._exit(128 + number)
