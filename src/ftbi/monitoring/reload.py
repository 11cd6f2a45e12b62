"""SIGHUP asks a service to read its files again."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .logs import log

_callbacks: list[Callable[[], object]] = []


def _reload() -> None:
    log.info("SIGHUP: reloading")
    for callback in [*_callbacks]:
        callback()


@contextmanager
def on_reload(callback: Callable[[], object]) -> Iterator[None]:
    """The callback runs on a thread of its own, and must not raise."""
    _callbacks.append(callback)
    try:
        yield
    finally:
        _callbacks.remove(callback)


def reload_on_sighup() -> None:
    signal.signal(signal.SIGHUP, lambda *_: threading.Thread(target=_reload, daemon=True).start())
