"""Keep a broken TLS connection from ending the sound ones of its thread.

With a recent OpenSSL, a broken pipe leaves an entry in the thread's queue of errors. Python does
not clear it (https://github.com/python/cpython/issues/148594), so the next socket that has to wait
for data reports that error as its own. Dask has all its connections on one thread.
"""

import ssl
from collections.abc import Callable
from typing import Any

from distributed import Worker, WorkerPlugin

_SPARE = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
_SPARE.check_hostname = False  # It never connects.


def _clear_errors() -> None:
    """Python has no call for this, but does it for each new connection, even one in memory."""
    _SPARE.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO())


def _clearing(method: Callable[..., Any]) -> Any:
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return method(*arguments, **options)
        except OSError as error:
            if not isinstance(error, ssl.SSLError):  # Python clears the queue for these.
                _clear_errors()
            raise

    return call


class Socket(ssl.SSLSocket):
    read = _clearing(ssl.SSLSocket.read)
    send = _clearing(ssl.SSLSocket.send)


def isolate_connections() -> None:
    """For the connections that this process makes from now on."""
    if ssl.SSLContext.sslsocket_class is ssl.SSLSocket:
        ssl.SSLContext.sslsocket_class = Socket


class OnWorkers(WorkerPlugin):
    """Not a preload, which would displace those of Dask's configuration."""

    name = "hdsign-tls"

    def setup(self, worker: Worker) -> None:
        isolate_connections()
