"""Graceful shutdown: the first SIGINT or SIGTERM asks the stream to flush and stop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SHUTDOWN = threading.Event()


def _on_signal(*_: object) -> None:
    if SHUTDOWN.is_set():
        os._exit(130)  # As safe as kill -9.
    SHUTDOWN.set()
    os.write(2, b"ftbi: flushing; a second Ctrl-C stops at once\n")


@contextmanager
def shutdown_on_signals() -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {n: signal.signal(n, _on_signal) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        SHUTDOWN.clear()
