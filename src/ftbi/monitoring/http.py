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

_KEEP_ALIVE_TIMEOUT, _SHUTDOWN_TIMEOUT = 75.0, 2.0


class Listener(NamedTuple):
    option: str
    """The command-line option that set the address, for error messages."""
    address: tuple[str, int]
    handler: Callable[[web.BaseRequest], Awaitable[web.Response]]


def is_cached(request: web.BaseRequest, etag: str) -> bool:
    """Whether the client already has the response with this quoted ETag."""
    cached = request.headers.get("If-None-Match", "")
    return etag in cached or cached == "*"


async def _start(listener: Listener, stack: AsyncExitStack) -> str:
    """Returns the listener's URL."""
    # No access log: it would hold visitors' IP addresses.
    server = web.Server(listener.handler, access_log=None, keepalive_timeout=_KEEP_ALIVE_TIMEOUT)
    await (runner := web.ServerRunner(server, shutdown_timeout=_SHUTDOWN_TIMEOUT)).setup()
    stack.push_async_callback(runner.cleanup)
    host, port = listener.address
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
    except (OSError, UnicodeError) as error:
        errno = getattr(error, "errno", None) or 0
        reason = os.strerror(errno) if errno > 0 else "no such host"
        raise InputError(f"{listener.option} {host}:{port}: {reason}") from None
    return f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"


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
