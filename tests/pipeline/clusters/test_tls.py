"""One broken connection leaves the others of its thread alone.

Plain sockets fail these with a recent OpenSSL, such as conda's.
"""

import socket
import ssl
from contextlib import ExitStack, suppress

import pytest
from distributed import Security

from hdsign_dask.pipeline.clusters import tls


@pytest.fixture
def connect():
    """Gives the server's end and the client's."""
    security = Security.temporary()
    server = security.get_listen_args("scheduler")["ssl_context"]
    client = security.get_connection_args("client")["ssl_context"]
    server.sslsocket_class = tls.Socket

    def both_ends():
        ends = []
        for context, plain in zip((server, client), socket.socketpair(), strict=True):
            plain.setblocking(False)
            end = context.wrap_socket(plain, context is server, do_handshake_on_connect=False)
            ends.append(stack.enter_context(end))
        near, far = ends
        for end in (far, near, far, near):
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
        near.send(b"x")
        assert far.recv(1) == b"x"
        return near, far

    with ExitStack() as stack:
        yield both_ends


@pytest.mark.parametrize(("method", "argument"), [("recv", 1), ("send", b"x")])
def test_a_sound_connection_outlives_a_broken_one(connect, method, argument):
    (sound, its_peer), (broken, gone) = connect(), connect()
    gone.close()
    with suppress(OSError):
        getattr(broken, method)(argument)
    with pytest.raises(ssl.SSLWantReadError):
        sound.recv(1)
    its_peer.send(b"y")
    assert sound.recv(1) == b"y"
