"""The admin address: the report, each selection, metrics and health. It shows revenue."""

import asyncio
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from aiohttp import web
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..schemas.records import to_json
from .live import LiveFloors
from .public import Public, publisher_in

_PRIVATE = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_FRESH_FOR = 3.0


def _text(status: int, *lines: str) -> web.Response:
    body = "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")
    return web.Response(status=status, text=body.decode(), headers=_PRIVATE)


class _Metrics(Collector):
    def __init__(self, live: LiveFloors, public: Public) -> None:
        self._live, self._public = live, public

    def collect(self) -> Iterator[Metric]:
        live, selections = self._live, [*self._live.results.selections.values()]
        requests = CounterMetricFamily("ftbi_floors_requests", "By status.", labels=["status"])
        for status in sorted({200, *self._public.answers}):
            requests.add_metric([str(status)], self._public.answers[status])
        yield requests
        yield CounterMetricFamily("ftbi_floors_changes", "New floors files.", live.changes)
        yield GaugeMetricFamily("ftbi_healthy", "1 while /healthz is 200.", not live.problems())
        yield GaugeMetricFamily("ftbi_publishers", "Those with a selection.", len(selections))
        yield GaugeMetricFamily("ftbi_pins", "Pins in force.", len(live.traffic.pins.pinned))
        if selections:
            age = time.time() - max(selection["timestamp"] for selection in selections).timestamp()
            yield GaugeMetricFamily("ftbi_results_age_seconds", "Of the newest selection.", age)


class _Page:
    """Made by `ftbi report` in a process of its own, so that floors are never kept waiting."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._arguments, self._lock = arguments, asyncio.Lock()
        self._made: bytes | str = ""
        self._stale_at = 0.0

    async def get(self) -> bytes | str:
        """The page, or why there is none."""
        async with self._lock:
            if (began := time.monotonic()) >= self._stale_at:
                self._made = await self._make()
                took = time.monotonic() - began
                self._stale_at = time.monotonic() + max(_FRESH_FOR, took)
        return self._made

    async def _make(self) -> bytes | str:
        with tempfile.TemporaryDirectory(prefix="ftbi-") as out:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "ftbi", "report", "--out", out, *self._arguments),
                stdout=asyncio.subprocess.DEVNULL,
                stderr=asyncio.subprocess.PIPE,
            )
            try:
                _, said = await process.communicate()
            finally:
                if process.returncode is None:
                    process.kill()
            if process.returncode:
                return said.decode(errors="replace").strip().rpartition("\n")[2]
            return Path(out, "report.html").read_bytes()


class Admin:
    def __init__(self, live: LiveFloors, public: Public, results: Sequence[str]) -> None:
        """`results` are the arguments by which `ftbi report` finds them."""
        self._live, self._page, self._registry = live, _Page(results), CollectorRegistry()
        self._registry.register(_Metrics(live, public))
        ProcessCollector(registry=self._registry)

    async def answer(self, request: web.BaseRequest) -> web.Response:
        live, path = self._live, request.rel_url.raw_path
        if request.method not in ("GET", "HEAD"):
            return _text(405, "nothing can be changed from here")
        if path == "/healthz":
            waiting = [f"{live.waiting}, so the split is even"] * bool(live.waiting)
            return _text(503, *found) if (found := live.problems()) else _text(200, "ok", *waiting)
        if path == "/metrics":
            headers = _PRIVATE | {"Content-Type": CONTENT_TYPE_LATEST}
            return web.Response(body=generate_latest(self._registry), headers=headers)
        if path == "/":
            return await self._report()
        if (publisher := publisher_in(path, "/selection/")) is None:
            return _text(404, "there are /, /selection/<publisher>.json, /metrics and /healthz")
        if (selection := live.results.selections.get(publisher)) is None:
            return _text(404, "this publisher has no selection yet")
        body = to_json(selection) + b"\n"
        return web.Response(body=body, content_type="application/json", headers=_PRIVATE)

    async def _report(self) -> web.Response:
        if waiting := self._live.waiting:
            response = _text(200, f"{waiting}. The report comes with the first auctions.")
            response.headers["Refresh"] = "3"
            return response
        if isinstance(page := await self._page.get(), str):
            return _text(503, page)
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=_PRIVATE)
