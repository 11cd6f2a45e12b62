"""What a running stream shows of its health: /metrics, /healthz and a line in the terminal."""

import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from ..formats.analytics.events import NOT_AUCTIONS
from ..schemas.errors import InputError
from ..schemas.times import BEFORE_ALL, SECOND
from .health import HEALTH, log

_FIRST_STATUS, _STATUS_EVERY = 10.0, 60.0
_COUNTERS = {
    "rows_read": "Rows read by this process.",
    "rows_rejected": "Rows rejected, late ones included.",
    "rows_late": "Rows rejected as late.",
    "tombstones": "Kafka messages with no value, which are passed over.",
    "switches": "Auctions served another algorithm than the one before.",
    "snapshots": "Snapshots saved.",
}


class _Metrics(Collector):
    def collect(self) -> Iterator[Metric]:
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"ftbi_{name}", meaning, HEALTH.counts[name])
        apart = CounterMetricFamily("ftbi_not_auctions", "Prebid's other events.", labels=["kind"])
        for kind in NOT_AUCTIONS:
            apart.add_metric([kind], HEALTH.counts[kind])
        yield apart
        yield GaugeMetricFamily("ftbi_healthy", "1 while /healthz is 200.", not HEALTH.problems())
        if HEALTH.watermark > BEFORE_ALL:
            lag = time.time() - HEALTH.watermark / SECOND
            yield GaugeMetricFamily(
                "ftbi_watermark_lag_seconds", "The clock less the watermark.", lag
            )


class _Routes:
    def __init__(self) -> None:
        registry = CollectorRegistry()
        registry.register(_Metrics())
        ProcessCollector(registry=registry)
        self._metrics = make_wsgi_app(registry)

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/metrics":
            return self._metrics(request, respond)
        status, lines = "404 Not Found", ["there are /metrics and /healthz"]
        if request["PATH_INFO"] == "/healthz":
            lines = HEALTH.problems()
            status = "503 Service Unavailable" if lines else "200 OK"
        respond(status, [("Content-Type", "text/plain; charset=utf-8")])
        return ["\n".join([*(lines or ["ok"]), ""]).encode(errors="backslashreplace")]


class _Silent(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def serving_admin(host: str, port: int) -> Iterator[None]:
    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, port, _Routes(), Server, _Silent)
    except OSError as error:
        raise InputError(f"--admin {host}:{port}: {error.strerror}") from None
    log.info("/metrics and /healthz are on http://%s:%d", host, server.server_port)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def showing_status() -> Iterator[None]:
    """From a thread, so that the line comes even while the stream waits for a broker."""

    def show() -> None:
        pause = _FIRST_STATUS
        while not done.wait(pause):
            log.info(HEALTH.status())
            pause = min(2 * pause, _STATUS_EVERY)

    done = threading.Event()
    threading.Thread(target=show, daemon=True).start()
    try:
        yield
    finally:
        done.set()
