"""Atomic writes of local files."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def _link(temporary: Path, path: Path) -> None:
    try:
        path.hardlink_to(temporary)
    except FileExistsError:
        raise
    except OSError:  # Not every file system has links.
        temporary.replace(path)


@contextmanager
def atomic_write(path: Path, durable: bool = False, exclusive: bool = False) -> Iterator[BinaryIO]:
    """Write a file so that a reader sees all of the old one or all of the new.

    With `exclusive`, it raises FileExistsError rather than replace one.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".ftbi-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        (_link if exclusive else Path.replace)(temporary, path)
        if durable:  # Or a power cut could keep a later file and lose this one.
            handle = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)
    finally:
        temporary.unlink(missing_ok=True)


def json_file(value: object) -> bytes:
    return json.dumps(value, indent=2, allow_nan=False).encode() + b"\n"


def write_json(path: Path, value: object) -> None:
    with atomic_write(path) as stream:
        stream.write(json_file(value))
