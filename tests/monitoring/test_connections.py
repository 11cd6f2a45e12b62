"""Idle and slow clients."""

import socket
from contextlib import ExitStack, contextmanager, suppress

import pytest
from aiohttp import web

from ftbi.monitoring import connections, http
from tests.support.serving import fetch

REQUEST = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"


@contextmanager
def listening():
    async def handle(request):
        return web.Response(body=b"x" * (50 << 20 if request.path == "/large" else 1))

    def connect():
        return stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60))

    listener = http.Listener("--listen", ("127.0.0.1", 0), handle)
    with http.serve_in_background(listener) as url, ExitStack() as stack:
        yield (port := int(url.rpartition(":")[2])), connect


def read_to_end(client):
    """Times out unless the server closes the connection."""
    size = 0
    with suppress(ConnectionError):
        while data := client.recv(1 << 20):
            size += len(data)
    return size


def is_answered(client):
    client.sendall(REQUEST)
    return client.recv(1000).startswith(b"HTTP/1.1 200")


def test_at_the_limit_the_longest_unused_connection_makes_room(monkeypatch):
    monkeypatch.setattr(http, "connection_limit", lambda _: 5)
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 1000)
    with listening() as (port, connect):
        busy, idle = connect(), []
        for _ in range(20):
            idle.append(connect())
            assert is_answered(busy)
        assert fetch(port, "/").status == 200
        assert [read_to_end(client) for client in idle[:15]] == [0] * 15
        assert is_answered(busy) and is_answered(idle[-1])


@pytest.mark.parametrize("after_a_request", [False, True])
def test_a_request_that_never_ends_is_cut_off(monkeypatch, after_a_request):
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 0.3)
    monkeypatch.setattr(connections, "IDLE_SECONDS", 1000)
    with listening() as (_, connect):
        assert is_answered(kept := connect())
        slow, silent = connect(), connect()
        assert not after_a_request or is_answered(slow)
        slow.sendall(REQUEST[:-2])
        assert read_to_end(slow) == read_to_end(silent) == 0
        assert is_answered(kept)


def test_a_client_that_is_idle_or_does_not_read_is_cut_off(monkeypatch):
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 1)
    monkeypatch.setattr(connections, "IDLE_SECONDS", 0.2)
    with listening() as (_, connect):
        (stalled := connect()).sendall(REQUEST.replace(b"/ ", b"/large ", 1))
        assert stalled.recv(1) and is_answered(idle := connect()) and read_to_end(idle) == 0
        assert read_to_end(stalled) < 50 << 20
