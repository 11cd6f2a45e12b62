"""HTTP listeners on aiohttp, in the foreground or on a thread."""

import asyncio
import os
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from typing import NamedTuple

from aiohttp import web

from ..schemas.errors import InputError
from .connections import Connection, Connections, connection_limit

_SHUTDOWN_TIMEOUT = 2.0
_BACKLOG, _ACCEPTED_AT_ONCE = 1024, 16
"""asyncio accepts its whole backlog before it counts a connection, so it is given a short one."""


class Listener(NamedTuple):
    option: str
    """The command-line option that set the address, for error messages."""
    address: tuple[str, int]
    handler: Callable[[web.BaseRequest], Awaitable[web.Response]]
    files: float = 1 / 16
    """The part of the process's limit on open files that its connections may take."""


def is_cached(request: web.BaseRequest, etag: str) -> bool:
    """Whether the client already has the response with this quoted ETag."""
    cached = request.headers.get("If-None-Match", "")
    return etag in cached or cached == "*"


async def _start(listener: Listener, stack: AsyncExitStack) -> str:
    """Returns the listener's URL."""

    async def handle(request: web.BaseRequest) -> web.Response:
        connection = request.transport and request.transport.get_protocol()
        if not isinstance(connection, Connection):  # The client has gone.
            return web.Response(status=408)
        connection.begin_request()
        try:
            return await listener.handler(request)
        finally:
            connection.end_request()

    # No access log: it would hold visitors' IP addresses.
    http, (host, port) = web.Server(handle, access_log=None), listener.address
    loop, connections = asyncio.get_running_loop(), Connections(connection_limit(listener.files))
    try:
        server = await loop.create_server(
            lambda: Connection(http(), connections), host, port, backlog=_ACCEPTED_AT_ONCE
        )
    except (OSError, UnicodeError) as error:
        errno = getattr(error, "errno", None) or 0
        reason = os.strerror(errno) if errno > 0 else "no such host"
        raise InputError(f"{listener.option} {host}:{port}: {reason}") from None
    for each in server.sockets:
        with each.dup() as listening:
            listening.listen(_BACKLOG)
    stack.push_async_callback(http.shutdown, _SHUTDOWN_TIMEOUT)
    stack.callback(http.pre_shutdown)
    stack.callback(server.close)
    stack.callback(loop.create_task(connections.enforce_deadlines()).cancel)
    return f"http://{f'[{host}]' if ':' in host else host}:{server.sockets[0].getsockname()[1]}"


def serve(listeners: Sequence[Listener], on_ready: Callable[..., object]) -> None:
    """Serves until SIGINT or SIGTERM. Calls `on_ready` with the URLs once all are listening."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with AsyncExitStack() as stack:
            on_ready(*[await _start(listener, stack) for listener in listeners])
            await stop.wait()

    asyncio.run(run())


@contextmanager
def serve_in_background(listener: Listener) -> Iterator[str]:
    """Serves from a thread, and yields the URL. It leaves signals to the caller."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    try:
        yield asyncio.run_coroutine_threadsafe(_start(listener, stack), loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
