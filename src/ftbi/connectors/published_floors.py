"""The floors files in `--published`, found by the timestamp that an auction names."""

import os
import re
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple
from urllib.parse import unquote

from ..formats.errors import TransientReadError
from ..formats.prebid.shares import parse_floors
from ..formats.published import Draw, FloorsFile
from ..schemas.errors import InputError
from ..schemas.names import normalize_name
from . import storage
from .floors_history import (
    HISTORY_SUBFOLDER,
    LATEST,
    MAX_TIMESTAMP,
    SHARED_FILE,
    file_name,
    folder_at,
)
from .storage import FileInfo, is_remote

_MAX_FILE_BYTES, _MAX_CACHED = 64 << 20, 200_000
_RESCAN_BACKOFF = 10
"""A key that was not found is searched for again after this many times the last scan's duration."""
_VERSION = re.compile(r"[-_.@ ]v?\d[\dTZ:._-]*$")
_DOMAIN = re.compile(r"[^.]\.[a-z]{2,}$")
_Key = tuple[str, float | None]


class _Entry(NamedTuple):
    file: FloorsFile
    names: frozenset[str]
    """The publishers that its path could name."""


def _names_in(path: str) -> frozenset[str]:
    parts = (unquote(part).rpartition("=")[2].lower() for part in path[:-5].split("/"))
    return frozenset(name for part in parts for name in (part, _VERSION.sub("", part)))


@contextmanager
def _raising_unreachable() -> Iterator[None]:
    """An I/O error must not be mistaken for an unknown file, which would reject auctions."""
    try:
        yield
    except OSError as error:
        raise TransientReadError(f"--published: {error.filename}: {error.strerror}") from None


class _Index:
    """Files in ftbi's histories are looked up by path. Any other is read once, when first seen."""

    def __init__(self, folders: tuple[str, ...]) -> None:
        self._folders, self.lock = folders, threading.Lock()
        self._histories: set[str] = set()
        self._seen: dict[str, FileInfo] = {}
        self._by_time: defaultdict[float | None, set[_Entry]] = defaultdict(set)
        self._names: set[str] = set()
        self._matches: dict[_Key, list[FloorsFile]] = {}
        self._misses: set[_Key] = set()
        self._rescan_due = 0.0
        self._parse_cached = lru_cache(_MAX_CACHED)(self._parse)

    def _parse(self, path: str) -> FloorsFile | None:
        return parse_floors(storage.read(path) or b"")

    def scan(self) -> None:
        began, visited = time.monotonic(), set[str]()
        pending = [(folder, "") for folder in self._folders]
        while pending:
            root, subfolder = pending.pop()
            folder = f"{root}/{subfolder}".rstrip("/")
            if (real := folder if is_remote(folder) else os.path.realpath(folder)) in visited:
                continue
            visited.add(real)
            for name, info in storage.list_dir(folder).items():
                if HISTORY_SUBFOLDER.fullmatch(name):
                    self._histories.add(folder)
                elif name.endswith("/"):
                    pending.append((root, subfolder + name))
                elif name.lower().endswith(".json") and info.size <= _MAX_FILE_BYTES:
                    self._add(root, subfolder + name, info)
        self._rescan_due = began + _RESCAN_BACKOFF * (time.monotonic() - began)

    def _add(self, root: str, name: str, info: FileInfo) -> None:
        if self._seen.get(path := f"{root}/{name}") != info:
            if file := self._parse(path):
                entry = _Entry(file, _names_in(name))
                self._names |= entry.names
                for timestamp in file.timestamps:
                    self._by_time[timestamp].add(entry)
            self._seen[path] = info

    def _folders_at(self, timestamp: float | None) -> list[str]:
        valid = timestamp is not None and 0 <= timestamp <= MAX_TIMESTAMP and timestamp % 1 == 0
        return [folder_at(h, int(timestamp or 0)) for h in sorted(self._histories)] if valid else []

    def _from_history(self, name: str, timestamp: float | None) -> list[FloorsFile]:
        """A file that is still the latest is found even if its day has been deleted."""
        for folders in (self._folders_at(timestamp), (f"{h}/{LATEST}" for h in self._histories)):
            found = (self._parse(f"{folder}/{name}") for folder in folders)
            if files := [file for file in found if file and file.timestamp == timestamp]:
                return files
        return []

    def _exact_matches(self, key: _Key) -> list[FloorsFile]:
        """Returns the publisher's own files, or else the shared file."""
        if key not in self._matches:
            publisher, timestamp = key
            listed = self._by_time.get(timestamp, ())
            files = [entry.file for entry in listed if publisher.lower() in entry.names]
            files += self._from_history(file_name(publisher), timestamp) if publisher else []
            if not (files := files or self._from_history(SHARED_FILE, timestamp)):
                return []
            self._matches[key] = files
        return self._matches[key]

    def _fallback_matches(self, key: _Key) -> list[FloorsFile]:
        """Returns files whose paths name no publisher.

        Failing those, a publisher with no files at all may be fetching another publisher's URL.
        """
        publisher, timestamp = key
        listed = self._by_time.get(timestamp, ())
        if unowned := [f.file for f in listed if not any(map(_DOMAIN.search, f.names))]:
            return unowned
        latest = (f"{history}/{LATEST}/{file_name(publisher)}" for history in self._histories)
        if publisher.lower() in self._names or any(map(storage.info, latest)):
            return []
        recorded = (
            self._parse_cached(f"{folder}/{name}")
            for folder in self._folders_at(timestamp)
            for name in storage.list_dir(folder)
            if name.endswith(".json")
        )
        return [*{*(entry.file for entry in listed), *filter(None, recorded)}]

    def lookup(self, keys: set[_Key]) -> dict[_Key, list[FloorsFile]]:
        """A file is recorded before it is served, so a scan begun after its auction finds it."""
        if len(self._matches) + len(self._misses) > _MAX_CACHED:
            self._matches, self._misses = {}, set()
        unmatched = {key for key in keys if not self._exact_matches(key)}
        if unmatched - self._misses or (unmatched and time.monotonic() >= self._rescan_due):
            self.scan()
            self._misses |= unmatched
        return {key: self._exact_matches(key) or self._fallback_matches(key) for key in keys}

    def newest(self) -> FloorsFile | None:
        files = {entry.file for entries in self._by_time.values() for entry in entries}
        for history in self._histories:
            for name in sorted(storage.list_dir(f"{history}/{LATEST}"))[:100]:
                files.update(filter(None, [self._parse(f"{history}/{LATEST}/{name}")]))
        tests = (file for file in files if len(file.groups) > 1)
        return max(tests, key=lambda file: (file.timestamp or 0, repr(file)), default=None)


@cache
def _index(folders: tuple[str, ...], _run: str) -> _Index:
    return _Index(folders)


@dataclass(frozen=True)
class PublishedFloors:
    """It is pickled for the workers, and each of their processes builds its own index."""

    folders: tuple[str, ...]
    run: str

    @classmethod
    def of(cls, folder: str, *others: str) -> "PublishedFloors":
        """`folder` must exist, unless it is one of the `others`, which this run creates."""
        if is_remote(folder):
            storage.list_dir(folder)
        elif folder not in others and not os.path.isdir(folder):
            raise InputError(f"--published {folder}: no such folder")
        return cls(tuple(dict.fromkeys((folder, *others))), os.urandom(8).hex())

    def files_for(self, draws: Iterable[Draw]) -> dict[Draw, Sequence[FloorsFile]]:
        keys = {d: (normalize_name((d.publisher or "")[:2000]), d.model_timestamp) for d in draws}
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            found = index.lookup({*keys.values()})
        return {draw: found[key] for draw, key in keys.items()}

    def newest(self) -> FloorsFile | None:
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            return index.newest()
