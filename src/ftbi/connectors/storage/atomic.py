"""Atomic writes of local files."""

import fcntl
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Write a file so that a reader sees all of the old one or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".ftbi-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        temporary.replace(path)
        if durable:  # Or a power cut could keep a later file and lose this one.
            handle = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)
    finally:
        temporary.unlink(missing_ok=True)


def replace_if_unchanged(path: Path, data: bytes, expected: bytes | None) -> bool:
    """Durably writes the file if it holds `expected`, or with None, if it does not exist."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_name(f".{path.name}.lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # The kernel releases it if the process is killed.
        if (path.read_bytes() if path.exists() else None) != expected:
            return False
        with atomic_write(path, durable=True) as stream:
            stream.write(data)
    return True


def json_file(value: object) -> bytes:
    return json.dumps(value, indent=2, allow_nan=False).encode() + b"\n"


def write_json(path: Path, value: object) -> None:
    with atomic_write(path) as stream:
        stream.write(json_file(value))
