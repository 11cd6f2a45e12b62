"""How a stream shows its health: on the admin server, and as a status line in the terminal."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..formats.read_stats import NOT_AUCTIONS
from ..schemas.times import BEFORE_ALL, SECOND
from .health import HEALTH
from .logs import log

_FIRST_STATUS_INTERVAL, _MAX_STATUS_INTERVAL = 10.0, 60.0
_COUNTERS = {
    "rows_read": "Rows read by this process.",
    "rows_rejected": "Rows rejected, late ones included.",
    "rows_late": "Rows rejected as late.",
    "tombstones": "Kafka messages with no value, which are skipped.",
    "switches": "Auctions served a different algorithm from the one before.",
    "snapshots": "Snapshots saved.",
}


def _metrics() -> Iterator[Metric]:
    for name, description in _COUNTERS.items():
        yield CounterMetricFamily(f"ftbi_{name}", description, HEALTH.counts[name])
    events = CounterMetricFamily("ftbi_not_auctions", "Events counted apart.", labels=["kind"])
    for kind in NOT_AUCTIONS:
        events.add_metric([kind], HEALTH.counts[kind])
    yield events
    if HEALTH.watermark > BEFORE_ALL:
        lag = time.time() - HEALTH.watermark / SECOND
        yield GaugeMetricFamily("ftbi_watermark_lag_seconds", "Wall clock minus watermark.", lag)


@contextmanager
def admin_server(host: str, port: int) -> Iterator[None]:
    # aiohttp is slow to import, and only a stream with --admin needs it.
    from .admin import AdminServer
    from .http import Listener, serve_in_background

    server = AdminServer(HEALTH.problems, _metrics)
    with serve_in_background(Listener("--admin", (host, port), server.handle)) as url:
        log.info("/metrics and /healthz are on %s", url)
        yield


@contextmanager
def status_logger() -> Iterator[None]:
    """Logs from a thread, so that the line appears even while the stream waits for a broker."""

    def run() -> None:
        interval = _FIRST_STATUS_INTERVAL
        while not stop.wait(interval):
            log.info(HEALTH.status())
            interval = min(2 * interval, _MAX_STATUS_INTERVAL)

    stop = threading.Event()
    threading.Thread(target=run, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
