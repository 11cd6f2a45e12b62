"""Listening, on aiohttp, until the process is told to stop."""

import asyncio
import os
import signal
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from typing import NamedTuple

from aiohttp import web

from ..schemas.errors import InputError

_KEEP_ALIVE, _TO_FINISH = 75.0, 2.0


class Door(NamedTuple):
    option: str
    address: tuple[str, int]
    answer: Callable[[web.BaseRequest], Awaitable[web.Response]]


async def _open(door: Door, stack: AsyncExitStack) -> str:
    # No log of requests: it would hold visitors' addresses.
    server = web.Server(door.answer, access_log=None, keepalive_timeout=_KEEP_ALIVE)
    await (runner := web.ServerRunner(server, shutdown_timeout=_TO_FINISH)).setup()
    stack.push_async_callback(runner.cleanup)
    host, port = door.address
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        why = os.strerror(number) if number > 0 else "no such host"
        raise InputError(f"{door.option} {host}:{port}: {why}") from None
    return f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"


def serve(doors: Sequence[Door], announce: Callable[..., object]) -> None:
    """`announce` is given each door's address, once all are open."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with AsyncExitStack() as stack:
            announce(*[await _open(door, stack) for door in doors])
            await stop.wait()

    asyncio.run(run())
