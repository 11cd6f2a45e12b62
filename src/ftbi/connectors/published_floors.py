"""The floors files in `--published`, found by the timestamp that an auction names."""

import os
import re
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple
from urllib.parse import unquote

from ..formats.errors import TransientReadError
from ..formats.prebid.shares import parse_floors
from ..formats.published import Draw, FloorsFile
from ..schemas.errors import InputError
from ..schemas.names import normalize_name
from ..schemas.times import SECOND
from . import storage
from .floors_history import MAX_TIMESTAMP, SHARED_FILE, file_name, legacy
from .floors_history.reader import HistoryReader
from .floors_history.segments import FOLDER, DamagedHistory
from .storage import FileInfo, is_remote

_MAX_FILE_BYTES, _MAX_CACHED = 64 << 20, 50_000
_RESCAN_BACKOFF = 10
"""A key that was not found is searched for again after this many times the last scan's duration."""
_VERSION = re.compile(r"[-_.@ ]v?\d[\dTZ:._-]*$")
_DOMAIN = re.compile(r"[^.]\.[a-z]{2,}$")
_UNKNOWN = FloorsFile(None, None, ())
"""In place of a file whose model has been pruned."""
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
    """An I/O error or damage must not be mistaken for an unknown file, or blamed on the log."""
    try:
        yield
    except OSError as error:
        raise TransientReadError(f"--published: {error.filename}: {error.strerror}") from None
    except DamagedHistory as error:
        raise TransientReadError(f"--published: {error}") from None


def _in_seconds(timestamp: float | None) -> int | None:
    """None if no history can have it."""
    if timestamp is not None and 0 <= timestamp <= MAX_TIMESTAMP and timestamp % 1 == 0:
        return int(timestamp)
    return None


class _Index:
    """ftbi's histories are searched by timestamp. Any other file is read once, when first seen."""

    def __init__(self, folders: tuple[str, ...]) -> None:
        self._folders, self.lock = folders, threading.Lock()
        self._histories: dict[str, HistoryReader] = {}
        self._seen: dict[str, tuple[FileInfo, _Entry | None]] = {}
        self._by_time: defaultdict[float | None, set[_Entry]] = defaultdict(set)
        self._names: set[str] = set()
        self._matches: dict[_Key, list[FloorsFile]] = {}
        self._fallbacks: dict[_Key, list[FloorsFile]] = {}
        self._misses: set[_Key] = set()
        self._rescan_due = 0.0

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
                if (is_legacy := bool(legacy.SUBFOLDER.fullmatch(name))) or name == f"{FOLDER}/":
                    if folder not in self._histories:
                        self._histories[folder] = HistoryReader(folder)
                    self._histories[folder].has_legacy |= is_legacy
                elif name.endswith("/"):
                    pending.append((root, subfolder + name))
                elif name.lower().endswith(".json") and info.size <= _MAX_FILE_BYTES:
                    self._add(root, subfolder + name, info)
        self._refresh_histories()
        self._fallbacks = {}
        self._rescan_due = began + _RESCAN_BACKOFF * (time.monotonic() - began)

    def scan_once(self) -> None:
        if not self._rescan_due:
            self.scan()

    def _refresh_histories(self) -> None:
        for history in self._histories.values():
            history.refresh()

    def _add(self, root: str, name: str, info: FileInfo) -> None:
        seen, old = self._seen.get(path := f"{root}/{name}", (None, None))
        if seen == info:
            return
        file = parse_floors(storage.read(path) or b"")
        if old and f"{path.rpartition('/')[0]}/history" in self._histories:
            # ftbi rewrites this file all day, and its history has the earlier versions.
            for timestamp in old.file.timestamps:
                self._by_time[timestamp].discard(old)
                if not self._by_time[timestamp]:
                    del self._by_time[timestamp]
        if entry := file and _Entry(file, _names_in(name)):
            self._names |= entry.names
            for timestamp in entry.file.timestamps:
                self._by_time[timestamp].add(entry)
        self._seen[path] = info, entry

    def _from_histories(self, name: str, timestamp: float | None) -> list[FloorsFile]:
        if (at := _in_seconds(timestamp)) is None:
            return []
        return [file for history in self._histories.values() for file in history.find(name, at)]

    def _exact_matches(self, key: _Key) -> list[FloorsFile]:
        """Returns the publisher's own files, or else the shared file."""
        if key not in self._matches:
            publisher, timestamp = key
            listed = self._by_time.get(timestamp, ())
            files = [entry.file for entry in listed if publisher.lower() in entry.names]
            files += self._from_histories(file_name(publisher), timestamp) if publisher else []
            if not (files := files or self._from_histories(SHARED_FILE, timestamp)):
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
        name, histories, at = file_name(publisher), self._histories.values(), _in_seconds(timestamp)
        if publisher.lower() in self._names or any(h.has(name, at or 0) for h in histories):
            return []
        recorded = () if at is None else (file for h in histories for file in h.find_all(at))
        return [*{*(entry.file for entry in listed), *recorded}]

    def _unmatched(self, keys: set[_Key]) -> set[_Key]:
        """In order of time, so that each segment of a history is read once."""
        return {k for k in sorted(keys, key=lambda k: k[1] or 0) if not self._exact_matches(k)}

    def lookup(self, keys: set[_Key]) -> dict[_Key, list[FloorsFile]]:
        """A file is recorded before it is served, so a scan begun after its auction finds it."""
        if len(self._matches) + len(self._misses) > _MAX_CACHED:
            self._matches, self._fallbacks, self._misses = {}, {}, set()
        unmatched = {key for key in keys if key not in self._matches}
        if unmatched - self._misses or (unmatched and time.monotonic() >= self._rescan_due):
            self._refresh_histories()
            if unmatched := self._unmatched(unmatched):
                self.scan()
                self._misses |= (unmatched := self._unmatched(unmatched))
        for key in unmatched - self._fallbacks.keys():
            self._fallbacks[key] = self._exact_matches(key) or self._fallback_matches(key)
        return {key: self._matches.get(key) or self._fallbacks[key] for key in keys}

    def in_force(self, publisher: str, start: int, end: int) -> dict[int, FloorsFile]:
        """By the second at which each began. The shared file applies until it has its own."""
        if time.monotonic() >= self._rescan_due:
            self.scan()
        else:
            self._refresh_histories()
        own, shared = dict[int, FloorsFile | None](), dict[int, FloorsFile | None]()
        for entry in (entry for _, entry in self._seen.values() if entry):
            timestamp = entry.file.timestamp or 0
            began = int(timestamp if timestamp <= MAX_TIMESTAMP else timestamp / 1000)
            if publisher.lower() in entry.names:
                own[began] = entry.file
            elif not (self._histories or any(map(_DOMAIN.search, entry.names))):
                shared[began] = entry.file
        for history in self._histories.values():
            own |= history.between(file_name(publisher), start, end)
            shared |= history.between(SHARED_FILE, start, end)
        first_own = min(own, default=end)
        files = {began: file for began, file in shared.items() if began < first_own} | own
        return {began: file or _UNKNOWN for began, file in files.items() if began < end}

    def newest(self) -> FloorsFile | None:
        files = {entry.file for entries in self._by_time.values() for entry in entries}
        for history in self._histories.values():
            files.update(history.newest_tests())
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

    def in_force(self, publisher: str, start: int, end: int) -> list[tuple[int, FloorsFile]]:
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            files = index.in_force(publisher, start // SECOND, end // SECOND)
        return [(began * SECOND, files[began]) for began in sorted(files)]

    def newest(self) -> FloorsFile | None:
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            index.scan_once()
            return index.newest()
