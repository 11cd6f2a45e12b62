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
from ..schemas.segments import publisher_of, segment_name, split_key, state_key
from ..schemas.times import SECOND
from . import storage
from .floors_history import MAX_TIMESTAMP, SHARED_FILE, file_name, legacy, publisher_file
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
"""A publisher's or a segment's key, and a timestamp."""


class _Entry(NamedTuple):
    file: FloorsFile
    names: frozenset[str]
    """The publishers and segments that its path could name."""

    def is_of(self, key: str) -> bool:
        return all(part is None or part.lower() in self.names for part in split_key(key))


def _lineage(key: str) -> Iterable[str]:
    """Whose files it may be served, the preferred first."""
    return dict.fromkeys((key, publisher_of(key)))


def _owner(draw: Draw) -> str:
    publisher = normalize_name((draw.publisher or "")[:2000])
    segment = segment_name(map(normalize_name, draw.segment)) if draw.segment else None
    return state_key(publisher, segment)


def _could_draw(file: FloorsFile, draw: Draw) -> bool:
    return any(g.model == draw.model and draw.weight in (None, g.weight) for g in file.groups)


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
            if self._is_in_a_history(folder):
                continue
            # A folder's history is visited first, as it makes a visit to its segments needless.
            listing = sorted(
                storage.list_dir(folder).items(), key=lambda item: item[0] == "history/"
            )
            for name, info in listing:
                if (is_legacy := bool(legacy.SUBFOLDER.fullmatch(name))) or name == f"{FOLDER}/":
                    if folder not in self._histories:
                        self._histories[folder] = HistoryReader(folder)
                    self._histories[folder].has_legacy |= is_legacy
                elif name.endswith("/"):
                    pending.append((root, subfolder + name))
                elif name.lower().endswith(".json") and info.size <= _MAX_FILE_BYTES:
                    self._add(root, subfolder + name, info)
            if folder in self._histories:
                self._histories[folder].refresh()
        self._fallbacks = {}
        self._rescan_due = began + _RESCAN_BACKOFF * (time.monotonic() - began)

    def _is_in_a_history(self, folder: str) -> bool:
        """Whether ftbi writes a publisher's segments there. A segment may be named like a site."""
        parent, _, name = folder.rpartition("/")
        history = self._histories.get(f"{parent}/history")
        return bool(history and history.segment_files(publisher_file(name)))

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
        """Returns the segment's own files, or else the publisher's, or else the shared file."""
        if key not in self._matches:
            owner, timestamp = key
            found = (self._own_files(each, timestamp) for each in _lineage(owner))
            if not (files := next(filter(None, found), None)):
                files = self._from_histories(SHARED_FILE, timestamp)
            if not files:
                return []
            self._matches[key] = files
        return self._matches[key]

    def _own_files(self, owner: str, timestamp: float | None) -> list[FloorsFile]:
        files = [entry.file for entry in self._by_time.get(timestamp, ()) if entry.is_of(owner)]
        return files + (self._from_histories(file_name(owner), timestamp) if owner else [])

    def of_any_segment(self, key: _Key) -> list[FloorsFile]:
        """The publisher's and all of its segments' files with this timestamp."""
        publisher, timestamp = publisher_of(key[0]), key[1]
        name, histories = file_name(publisher), self._histories.values()
        names = {each for history in histories for each in history.segment_files(name)}
        found = (file for each in names for file in self._from_histories(each, timestamp))
        return [*{*found, *self._own_files(publisher, timestamp)}]

    def _fallback_matches(self, key: _Key) -> list[FloorsFile]:
        """Returns the files of the publisher's other segments, or whose paths name no publisher.

        Failing those, a publisher with no files at all may be fetching another publisher's URL.
        """
        if others := self.of_any_segment(key):
            return others
        publisher, timestamp = publisher_of(key[0]), key[1]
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

    def _began(self, owner: str | None, start: int, end: int) -> dict[int, FloorsFile | None]:
        """One owner's files, by the second at which each began. None has the shared files."""
        files = dict[int, FloorsFile | None]()
        for entry in (entry for _, entry in self._seen.values() if entry):
            is_shared = not (self._histories or any(map(_DOMAIN.search, entry.names)))
            if is_shared if owner is None else entry.is_of(owner):
                timestamp = entry.file.timestamp or 0
                files[int(timestamp if timestamp <= MAX_TIMESTAMP else timestamp / 1000)] = (
                    entry.file
                )
        for history in self._histories.values():
            files |= history.between(file_name(owner), start, end)
        return files

    def in_force(self, key: str, start: int, end: int) -> dict[int, FloorsFile]:
        """Until it has a file of its own, its publisher's applies, and until then the shared."""
        if time.monotonic() >= self._rescan_due:
            self.scan()
        else:
            self._refresh_histories()
        files = dict[int, FloorsFile | None]()
        for owner in (*_lineage(key), None):
            first = min(files, default=end)
            files |= {at: file for at, file in self._began(owner, start, end).items() if at < first}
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
        keys = {draw: (_owner(draw), draw.model_timestamp) for draw in draws}
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            found, of_any_segment = index.lookup({*keys.values()}), cache(index.of_any_segment)

            def files(draw: Draw, key: _Key) -> list[FloorsFile]:
                """A page keeps the file that it fetched, even if its segment changes."""
                if draw.segment is None or any(_could_draw(file, draw) for file in found[key]):
                    return found[key]
                return of_any_segment(key) or found[key]

            return {draw: files(draw, key) for draw, key in keys.items()}

    def in_force(self, key: str, start: int, end: int) -> list[tuple[int, FloorsFile]]:
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            files = index.in_force(key, start // SECOND, end // SECOND)
        return [(began * SECOND, files[began]) for began in sorted(files)]

    def newest(self) -> FloorsFile | None:
        with (index := _index(self.folders, self.run)).lock, _raising_unreachable():
            index.scan_once()
            return index.newest()
