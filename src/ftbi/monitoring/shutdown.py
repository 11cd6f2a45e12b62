"""Graceful shutdown: the first SIGINT or SIGTERM asks the stream to flush and stop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .health import HEALTH, SINK
from .logs import log, log_fatal

SHUTDOWN = threading.Event()
_SINK_GRACE_SECONDS = 3.0


def _exit_if_sink_fails(stopped: threading.Event) -> None:
    """A failing sink is retried for ever, so the flush might never end."""
    log.info("flushing; a second Ctrl-C stops at once")
    while not stopped.wait(_SINK_GRACE_SECONDS):
        if reason := HEALTH.failure(SINK):
            log_fatal(
                f"stopped without a flush, as the sink is failing: {reason}. The next start "
                "continues from the last checkpoint"
            )
            os._exit(2)


@contextmanager
def shutdown_on_signals() -> Iterator[None]:
    """Any other way out is as safe as kill -9."""

    def on_signal(*_: object) -> None:
        if SHUTDOWN.is_set():
            os._exit(130)
        SHUTDOWN.set()
        threading.Thread(target=_exit_if_sink_fails, args=[stopped], daemon=True).start()

    in_main, stopped = threading.current_thread() is threading.main_thread(), threading.Event()
    handlers = {n: signal.signal(n, on_signal) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield
    finally:
        stopped.set()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        SHUTDOWN.clear()
