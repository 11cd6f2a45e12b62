"""What `ftbi serve` adds to the admin server: its metrics, the report and each selection."""

import asyncio
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ...engine.shares import pooled_selection
from ...monitoring.admin import HEADERS, AdminServer, text_response
from ...schemas.records import Selection, to_json
from ...schemas.segments import split_key
from ..service import FloorsService
from ..sources import ResultsSource
from .public import PublicRoutes, key_in

_MIN_REPORT_TTL = 3.0


class _ReportCache:
    """Runs `ftbi report` in a subprocess, so that requests for floors never wait for it."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._arguments, self._lock = arguments, asyncio.Lock()
        self._result: bytes | str = ""
        self._expires_at = 0.0

    async def get(self) -> bytes | str:
        """Returns the page as bytes, or an error message."""
        async with self._lock:
            if (began := time.monotonic()) >= self._expires_at:
                self._result = await self._build()
                elapsed = time.monotonic() - began
                self._expires_at = time.monotonic() + max(_MIN_REPORT_TTL, elapsed)
        return self._result

    async def _build(self) -> bytes | str:
        with tempfile.TemporaryDirectory(prefix="ftbi-") as out:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "ftbi", "report", "--out", out, *self._arguments),
                stdout=asyncio.subprocess.DEVNULL,
                stderr=asyncio.subprocess.PIPE,
            )
            try:
                _, stderr = await process.communicate()
            finally:
                if process.returncode is None:
                    process.kill()
            if process.returncode:
                return stderr.decode(errors="replace").strip().rpartition("\n")[2]
            return Path(out, "report.html").read_bytes()


def floors_metrics(service: FloorsService, public: PublicRoutes) -> Iterator[Metric]:
    requests = CounterMetricFamily("ftbi_floors_requests", "By status.", labels=["status"])
    for status in sorted({200, 503, *public.status_counts}):
        requests.add_metric([str(status)], public.status_counts[status])
    yield requests
    unknown = "Requests for a segment that got its publisher's file."
    yield CounterMetricFamily("ftbi_floors_unknown_segments", unknown, public.unknown_segments)
    changes, pins = service.publisher.change_count, service.allocator.pins.pinned
    yield CounterMetricFamily("ftbi_floors_changes", "New floors files.", changes)
    yield GaugeMetricFamily("ftbi_pins", "Pins in force.", len(pins))


class AdminRoutes:
    """These show revenue, so they must stay off the public address."""

    def __init__(
        self, results: ResultsSource, report_arguments: Sequence[str], fallback: str
    ) -> None:
        """`fallback` says what is served while there are no results."""
        self._fallback = fallback
        self._results, self._report = results, _ReportCache(report_arguments)

    def server(
        self, problems: Callable[[], list[str]], metrics: Callable[[], Iterable[Metric]] = tuple
    ) -> AdminServer:
        return AdminServer(
            problems=problems,
            metrics=lambda: chain(metrics(), self._metrics()),
            notes=self._notes,
            routes={"/": self._get_report, "/selection/<publisher>.json": self._get_selection},
            methods=("GET", "HEAD"),
        )

    def _notes(self) -> list[str]:
        waiting = self._results.waiting_for
        return [f"{waiting}, so {self._fallback}"] if waiting else []

    def _metrics(self) -> Iterator[Metric]:
        yield from self._results.reader.metrics()
        selections = [*self._results.selections.values()]
        publishers = len({selection["publisher"] for selection in selections})
        yield GaugeMetricFamily("ftbi_publishers", "Publishers with a selection.", publishers)
        if selections:
            age = time.time() - max(selection["timestamp"] for selection in selections).timestamp()
            yield GaugeMetricFamily("ftbi_results_age_seconds", "Age of the newest selection.", age)

    def _selection(self, key: str) -> Selection | None:
        (publisher, segment), selections = split_key(key), self._results.selections
        settings = self._results.reader.settings
        if publisher in selections or not (settings and settings.segment):
            return selections.get(publisher)
        own = [s for s in [*selections.values()] if s["publisher"] == publisher]
        return pooled_selection(own, segment, settings) if own else None

    async def _get_selection(self, path: str) -> web.Response | None:
        if (key := key_in(path, "/selection/")) is None:
            return None
        if (selection := self._selection(key)) is None:
            return text_response(404, "this publisher has no selection yet")
        body = to_json(selection) + b"\n"
        return web.Response(body=body, content_type="application/json", headers=HEADERS)

    async def _get_report(self, path: str) -> web.Response | None:
        if path != "/":
            return None
        if waiting := self._results.waiting_for:
            response = text_response(200, f"{waiting}. The report comes with the first auctions.")
            response.headers["Refresh"] = "3"
            return response
        if isinstance(page := await self._report.get(), str):
            return text_response(503, page)
        headers = HEADERS | {"ETag": f'"{len(page):x}-{zlib.crc32(page):x}"'}  # The page polls.
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)
