"""The log on standard error. A service's lines have a time and a level, and never stop it."""

import io
import logging
import os
import sys
import time
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

from ..schemas.names import printable

log = logging.getLogger("ftbi")


@cache
def version() -> str:
    try:
        return metadata.version("ftbi")
    except metadata.PackageNotFoundError:  # A worker may have only the source.
        return "unknown"


class _Handler(logging.Handler):
    is_service = has_started = False

    def emit(self, record: logging.LogRecord) -> None:
        self.write(record.levelname, printable(record.getMessage(), 1000), self.is_service)

    def write(self, level: str, message: str, stamped: bool) -> None:
        stamp = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {level} " * stamped
        sys.stderr.write(f"{stamp}ftbi: {message}\n")


_HANDLER = _Handler(logging.INFO)


def configure_logging(debugging: bool, is_service: bool = False) -> None:
    # Beam logs a traceback for every error that it passes on.
    logging.basicConfig(level=logging.INFO, handlers=None if debugging else [logging.NullHandler()])
    _HANDLER.is_service, _HANDLER.has_started = is_service, False
    if not debugging:
        log.addHandler(_HANDLER)
        log.setLevel(logging.INFO)


def log_start(command: str) -> None:
    _HANDLER.has_started = True
    log.info("%s has started, version %s", command, version())


def log_fatal(message: str) -> None:
    """Until a service has started, this is a plain refusal like any other command's."""
    _HANDLER.write("ERROR", printable(message, 5000), _HANDLER.has_started)


class _LossyOutput(io.FileIO):
    def write(self, data: Any) -> int:
        with suppress(OSError):
            return os.write(self.fileno(), data)
        return len(data)


def ignore_output_errors() -> None:
    """Output may go to a file on a full disk, or to a terminal that has been closed."""
    for name in ("stdout", "stderr"):
        if stream := getattr(sys, name):
            raw = io.BufferedWriter(_LossyOutput(stream.fileno(), "w", closefd=False))
            lossy = io.TextIOWrapper(raw, stream.encoding, "backslashreplace", line_buffering=True)
            setattr(sys, name, lossy)
