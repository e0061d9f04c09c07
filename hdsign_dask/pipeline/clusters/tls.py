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
    """Clear OpenSSL's queue of errors by making a connection in memory.

    Python has no call for it.
    """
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
    """Keep a broken connection from harming those that this process makes from now on."""
    if ssl.SSLContext.sslsocket_class is ssl.SSLSocket:
        ssl.SSLContext.sslsocket_class = Socket


class OnWorkers(WorkerPlugin):
    """Isolates each worker's connections.

    A preload would displace those of Dask's configuration.
    """

    name = "hdsign-tls"

    def setup(self, worker: Worker) -> None:
        isolate_connections()
