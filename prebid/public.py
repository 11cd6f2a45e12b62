"""The public address: floors files, to anyone, and nothing else."""

import asyncio
from collections import Counter
from urllib.parse import unquote

from aiohttp import web

from ..formats.cells.names import MAX_NAME_BYTES
from ..schemas.names import tidy_name
from .editions import Edition
from .live import LiveFloors

MAX_AGE = 7200
"""Both servers drop their floors at this age, so it must outlast their period between fetches."""
_ANY_ORIGIN = {"Access-Control-Allow-Origin": "*", "X-Content-Type-Options": "nosniff"}
HEADERS = _ANY_ORIGIN | {
    "Content-Type": "application/json",
    # Browsers and caches ask again each time, by ETag, so that a pin reaches the next page view.
    # The Java server reads the number at the end, and the Go server the header below.
    "Cache-Control": f"no-cache, max-age={MAX_AGE}",
    "max-age": str(MAX_AGE),
    "Access-Control-Expose-Headers": "ETag",
}
_PREFLIGHT = _ANY_ORIGIN | {
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Max-Age": "86400",
}
_PATIENCE = 1.0
"""Seconds for which a request waits for a new edition, when there is an older one to give."""


def publisher_in(path: str, folder: str) -> str | None:
    """From a path as it was sent. The name is only ever a key in memory."""
    if not path.startswith(folder) or not path.endswith(".json"):
        return None
    if "/" in (name := path[len(folder) : -5]):
        return None
    try:
        name = unquote(name, errors="strict")
        return (tidy_name(name) or None) if len(name.encode()) <= MAX_NAME_BYTES else None
    except UnicodeError:
        return None


def _refusal(status: int, text: str, **headers: str) -> web.Response:
    headers = _ANY_ORIGIN | {"Cache-Control": "no-store"} | headers
    return web.Response(status=status, text=f"{text}\n", headers=headers)


class Public:
    def __init__(self, live: LiveFloors) -> None:
        self._live, self.answers = live, Counter[int]()
        self._renewing: dict[str | None, asyncio.Future[None]] = {}

    async def answer(self, request: web.BaseRequest) -> web.Response:
        response = await self._answer(request)
        self.answers[response.status] += 1
        return response

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        if (publisher := publisher_in(request.rel_url.raw_path, "/floors/")) is None:
            return _refusal(404, "there is only /floors/<publisher>.json")
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_PREFLIGHT)
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "floors can only be fetched", Allow="GET, HEAD, OPTIONS")
        edition, due = self._live.current(publisher)
        for owner in due:
            edition = await self._renewed(owner, edition)
        if edition is None:
            if self._live.traffic.models.of(publisher):
                return _refusal(503, "there are no floors just now")
            return _refusal(404, "there are no floors for this publisher")
        headers, held = HEADERS | {"ETag": edition.etag}, request.headers.get("If-None-Match")
        if held and (edition.etag in held or held == "*"):
            return web.Response(status=304, headers=headers)
        return web.Response(body=edition.content, headers=headers)

    async def _renewed(self, owner: str | None, older: Edition | None) -> Edition | None:
        if (renewing := self._renewing.get(owner)) is None:
            renewing = asyncio.get_running_loop().run_in_executor(None, self._live.renew, owner)
            renewing.add_done_callback(lambda _: self._renewing.pop(owner))
            self._renewing[owner] = renewing
        await asyncio.wait([renewing], timeout=older and _PATIENCE)
        return self._live.last_good(owner)
