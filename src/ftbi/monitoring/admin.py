"""The admin server: /healthz and /metrics, plus each command's own metrics and routes."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.exposition import choose_encoder, gzip_accepted
from prometheus_client.registry import Collector

from .http import is_cached
from .logs import version

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

Route = Callable[[str], Awaitable[web.Response | None]]
"""Takes a request's raw path. Returns None if the path is not this route's."""


def text_response(status: int, *lines: str) -> web.Response:
    body = "".join(f"{line}\n" for line in lines).encode(errors="backslashreplace")
    return web.Response(status=status, text=body.decode(), headers=HEADERS)


def _unless_unchanged(request: web.BaseRequest, response: web.Response) -> web.Response:
    if (etag := response.headers.get("ETag")) and is_cached(request, etag):
        return web.Response(status=304, headers=HEADERS | {"ETag": etag})
    return response


class AdminServer(Collector):
    def __init__(
        self,
        problems: Callable[[], list[str]],
        metrics: Callable[[], Iterable[Metric]],
        notes: Callable[[], list[str]] = list,
        routes: Mapping[str, Route] | None = None,
        methods: Collection[str] | None = None,
    ) -> None:
        """/healthz is 503 with the `problems`, if there are any, and else 200 with the `notes`.

        The keys of `routes` are listed in a 404. If `methods` is given, any other gets a 405.
        """
        self._problems, self._metrics, self._notes = problems, metrics, notes
        self._routes, self._methods = routes or {}, methods
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._metrics()
        yield InfoMetricFamily("ftbi_build", "The release of ftbi.", {"version": version()})
        yield GaugeMetricFamily("ftbi_healthy", "1 while /healthz is 200.", not self._problems())

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if self._methods and request.method not in self._methods:
            return text_response(405, "nothing can be changed from here")
        if (path := request.rel_url.raw_path) == "/healthz":
            if problems := self._problems():
                return text_response(503, *problems)
            return text_response(200, "ok", *self._notes())
        if path == "/metrics":
            return self._get_metrics(request)
        for route in self._routes.values():
            if (response := await route(path)) is not None:
                return _unless_unchanged(request, response)
        paths = ", ".join([*self._routes, "/metrics"])
        return text_response(404, f"there are {paths} and /healthz")

    def _get_metrics(self, request: web.BaseRequest) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        headers = HEADERS | {"Content-Type": content_type}
        response = web.Response(body=encode(self._registry), headers=headers)
        if gzip_accepted(request.headers.get("Accept-Encoding", "")):
            response.enable_compression(web.ContentCoding.gzip)
        return response
