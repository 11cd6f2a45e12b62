"""Files by path: local, on Amazon S3 (s3://) or on Google Cloud Storage (gs://)."""

import builtins
import io
import json
import os
import stat
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from ...schemas.errors import InputError
from .atomic import atomic_write, replace_if_unchanged
from .object_store import FileInfo, ObjectStore, Revision

_BACKENDS = {"s3": ("s3", "aws"), "gs": ("gcs", "gcp")}
"""Each scheme's module, and the extra that installs its client."""
_CONNECTING = threading.Lock()


def is_remote(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    return path.rstrip("/") if is_remote(path) else os.path.abspath(path)


def is_same_folder(one: str, other: str) -> bool:
    return one == other or (not is_remote(one) and os.path.realpath(one) == os.path.realpath(other))


@cache
def _connect(scheme: str) -> ObjectStore:
    name, extra = _BACKENDS[scheme]
    try:
        module = import_module(f".{name}", __package__)
    except ImportError:
        raise InputError(f"{scheme}:// needs an extra: pip install 'ftbi[{extra}]'") from None
    return ObjectStore(module.Backend())


def store_for(path: str) -> ObjectStore:
    """A client library is imported only when a path needs it."""
    if (scheme := path.partition("://")[0]) not in _BACKENDS:
        raise InputError(f"{path}: no such file system; there are s3:// and gs://")
    with _CONNECTING:
        return _connect(scheme)


def open(path: str) -> BinaryIO:
    """A bucket's folder, with its slash, opens as a JSON array of names, for the table readers."""
    if not is_remote(path):
        return builtins.open(path, "rb")
    if path.endswith("/"):
        return io.BytesIO(json.dumps([*list_dir(path[:-1])]).encode())
    return store_for(path).open(path)


def create(path: str) -> BinaryIO:
    if is_remote(path):
        return store_for(path).create(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    return builtins.open(path, "wb")


def read(path: str) -> bytes | None:
    """None if there is no such file."""
    try:
        return store_for(path).read(path) if is_remote(path) else Path(path).read_bytes()
    except FileNotFoundError:
        return None


def put(path: str, data: bytes, durable: bool = False) -> None:
    """Atomic: a reader sees all of the old file or all of the new."""
    with create(path) if is_remote(path) else atomic_write(Path(path), durable) as stream:
        stream.write(data)


def read_revision(path: str) -> Revision | None:
    """Reads a file that is to be replaced with `put_if_unchanged`. None if there is none."""
    try:
        if is_remote(path):
            return store_for(path).read_revision(path)
        return Revision(Path(path).read_bytes())
    except FileNotFoundError:
        return None


def put_if_unchanged(path: str, data: bytes, base: Revision | None) -> Revision | None:
    """A durable compare-and-swap. Returns None if the file is no longer `base`.

    With no `base`, it creates the file only if there is none. In a bucket, None can follow a write
    that succeeded, but only if its response was lost and another writer has replaced it since.
    """
    if is_remote(path):
        return store_for(path).put_if_unchanged(path, data, base)
    return Revision(data) if replace_if_unchanged(Path(path), data, base and base.data) else None


def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        (store_for(path).remove if is_remote(path) else os.unlink)(path)


def _info(status: os.stat_result) -> FileInfo:
    return FileInfo(status.st_size, status.st_mtime)


def info(path: str) -> FileInfo | None:
    """None if there is no such file."""
    if is_remote(path):
        return store_for(path).list_prefix(path, recursive=False).get(path)
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return None if stat.S_ISDIR(status.st_mode) else _info(status)


def list_dir(folder: str) -> dict[str, FileInfo]:
    """Entries by name; a folder's name ends in a slash. A missing folder is empty."""
    if is_remote(folder):
        found = store_for(folder).list_prefix(root := f"{folder}/", recursive=False)
        return {path[len(root) :]: entry for path, entry in found.items() if path != root}
    names = {}
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                if entry.is_dir() or entry.is_file():
                    names[entry.name + "/" * entry.is_dir()] = _info(entry.stat())
    return names
