"""Limits on a listener's connections, so that idle or slow clients cannot use up its files."""

import asyncio
import math
import resource
import time
from collections import OrderedDict
from typing import cast

REQUEST_SECONDS = 10.0
"""For a request to arrive in full, from its first byte or from the connection's opening."""
IDLE_SECONDS = 75.0
"""For a client to take a response and begin its next request. Load balancers allow 60 s, and must
be the side that closes."""
_MAX_FILES = 20_000


def connection_limit(part: float) -> int:
    """That part of the files that this process may open."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return max(int(part * (files if 0 < files < _MAX_FILES else _MAX_FILES)), 1)


class Connections:
    """At the limit, a new connection replaces the one that has gone longest with no request."""

    def __init__(self, limit: int) -> None:
        self._limit, self._open = limit, OrderedDict["Connection", None]()

    def add(self, connection: "Connection") -> None:
        while len(self._open) >= self._limit:
            self._open.popitem(last=False)[0].transport.abort()
        self._open[connection] = None

    def discard(self, connection: "Connection") -> None:
        self._open.pop(connection, None)

    def mark_used(self, connection: "Connection") -> None:
        if connection in self._open:
            self._open.move_to_end(connection)

    async def enforce_deadlines(self) -> None:
        while True:
            await asyncio.sleep(REQUEST_SECONDS / 10)
            now = time.monotonic()
            for connection in [each for each in self._open if each.deadline < now]:
                connection.transport.abort()


class Connection(asyncio.Protocol):
    """Wraps an HTTP protocol, and keeps the time by which the client must next act."""

    def __init__(self, http: asyncio.Protocol, connections: Connections) -> None:
        self._http, self._connections = http, connections
        self.deadline, self._is_idle = time.monotonic() + REQUEST_SECONDS, False

    def begin_request(self) -> None:
        self.deadline, self._is_idle = math.inf, False
        self._connections.mark_used(self)

    def end_request(self) -> None:
        self.deadline, self._is_idle = time.monotonic() + IDLE_SECONDS, True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._connections.add(self)
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if self._is_idle:
            self.deadline, self._is_idle = time.monotonic() + REQUEST_SECONDS, False
        self._http.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.discard(self)
        self._http.connection_lost(exc)

    def eof_received(self) -> bool | None:
        return self._http.eof_received()

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()
