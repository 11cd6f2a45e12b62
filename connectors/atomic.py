"""Files that are never seen half written."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def _link(draft: Path, path: Path) -> None:
    try:
        path.hardlink_to(draft)
    except FileExistsError:
        raise
    except OSError:  # Not every file system has links.
        draft.replace(path)


@contextmanager
def replacing(path: Path, durable: bool = False, only_new: bool = False) -> Iterator[BinaryIO]:
    """Write a file so that a reader sees all of the old one or all of the new.

    With `only_new`, it raises FileExistsError rather than replace one.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".ftbi-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        (_link if only_new else Path.replace)(draft, path)
        if durable:  # Or a power cut could keep a later file and lose this one.
            handle = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, value: object) -> None:
    with replacing(path) as stream:
        stream.write(json.dumps(value, indent=2, allow_nan=False).encode() + b"\n")
