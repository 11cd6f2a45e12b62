"""The public address: it serves floors files to anyone, and nothing else."""

import asyncio
from collections import Counter
from urllib.parse import unquote

from aiohttp import web

from ...formats.values.names import MAX_NAME_BYTES
from ...monitoring.http import is_cached
from ...schemas.names import normalize_name
from ...schemas.segments import normalize_segment, publisher_of, state_key
from ..service import FloorsService
from ..versions import FloorsVersion

MAX_AGE = 7200
"""Prebid Server, in Go and Java, drops floors at this age, so it must exceed the fetch period."""
_ANY_ORIGIN = {"Access-Control-Allow-Origin": "*", "X-Content-Type-Options": "nosniff"}
HEADERS = _ANY_ORIGIN | {
    "Content-Type": "application/json",
    # Browsers and caches revalidate by ETag each time, so that a pin reaches the next page view.
    # Fastly ignores no-cache, but obeys s-maxage. The Java server reads the number at the end,
    # and the Go server the header below.
    "Cache-Control": f"no-cache, s-maxage=0, max-age={MAX_AGE}",
    "max-age": str(MAX_AGE),
    "Access-Control-Expose-Headers": "ETag",
}
_PREFLIGHT = _ANY_ORIGIN | {
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Max-Age": "86400",
}
_FIRST_VERSION_SECONDS = 1.0
"""A request waits only if there is no version to serve, and for no longer than this."""


def _decoded(part: str) -> str | None:
    try:
        text = unquote(part, errors="strict")
        return text if len(text.encode()) <= MAX_NAME_BYTES else None
    except UnicodeError:
        return None


def key_in(path: str, prefix: str) -> str | None:
    """Parses a raw request path. The names are untrusted, and are only ever used as a key.

    A segment that cannot be read is one that is unknown, and so gives the publisher's key.
    """
    if not path.startswith(prefix) or not path.endswith(".json"):
        return None
    first, slash, rest = path[len(prefix) : -5].partition("/")
    if not (publisher := normalize_name(_decoded(first) or "")) or (slash and first in (".", "..")):
        return None
    segment = _decoded(rest) if slash else None
    return state_key(publisher, segment and normalize_segment(segment))


def _error(status: int, text: str, **headers: str) -> web.Response:
    headers = _ANY_ORIGIN | {"Cache-Control": "no-store, s-maxage=0"} | headers
    return web.Response(status=status, text=f"{text}\n", headers=headers)


class PublicRoutes:
    def __init__(self, service: FloorsService) -> None:
        self._service, self._floors = service, service.publisher
        self.status_counts, self.unknown_segments = Counter[int](), 0
        self._in_flight: asyncio.Future[str | None] | None = None

    async def handle(self, request: web.BaseRequest) -> web.Response:
        response = await self._respond(request)
        self.status_counts[response.status] += 1
        return response

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        if (key := key_in(request.rel_url.raw_path, "/floors/")) is None:
            return _error(404, "there is only /floors/<publisher>[/<segment>].json")
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_PREFLIGHT)
        if request.method not in ("GET", "HEAD"):
            return _error(405, "floors can only be fetched", Allow="GET, HEAD, OPTIONS")
        if (version := self._floors.lookup(key)) is None:
            if not self._floors.allocator.models.get(key):
                return _error(404, "there are no floors for this publisher")
            if (version := await self._first_version(key)) is None:
                return _error(503, "there are no floors just now")
        self.unknown_segments += key != publisher_of(key) and key not in self._floors.versions
        headers = HEADERS | {"ETag": version.etag}
        if is_cached(request, version.etag):
            return web.Response(status=304, headers=headers)
        return web.Response(body=version.content, headers=headers)

    async def _first_version(self, key: str) -> FloorsVersion | None:
        """The history cannot give back a very long name, so a request may be the first to have it.

        All concurrent requests share a single write, which runs on another thread.
        """
        if not self._in_flight or self._in_flight.done():
            loop = asyncio.get_running_loop()
            self._in_flight = loop.run_in_executor(None, self._service.publish, [key])
        await asyncio.wait([self._in_flight], timeout=_FIRST_VERSION_SECONDS)
        return self._floors.lookup(key)
