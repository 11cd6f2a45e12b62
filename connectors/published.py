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

from ..formats.analytics.events import Draw
from ..formats.analytics.shares import FloorsFile, parse_floors
from ..formats.failures import Unreachable
from ..schemas.errors import InputError
from ..schemas.names import tidy_name
from .history import EVERYONE_ELSE, LAST_TIMESTAMP, LATEST, OURS, file_name, folder_at
from .storage import Looks, Storage, is_remote

_MOST_BYTES, _MOST_REMEMBERED = 64 << 20, 200_000
_TIME_BETWEEN = 10
"""What was missed once is looked for again after so many times as long as a search takes."""
_VERSION = re.compile(r"[-_.@ ]v?\d[\dTZ:._-]*$")
_DOMAIN = re.compile(r"[^.]\.[a-z]{2,}$")
_Key = tuple[str, float | None]


class _Found(NamedTuple):
    file: FloorsFile
    names: frozenset[str]
    """Whose it may be, by its path."""


def _names_in(path: str) -> frozenset[str]:
    parts = (unquote(part).rpartition("=")[2].lower() for part in path[:-5].split("/"))
    return frozenset(name for part in parts for name in (part, _VERSION.sub("", part)))


@contextmanager
def _reaching() -> Iterator[None]:
    """A file that cannot be read just now is not an unknown one."""
    try:
        yield
    except OSError as error:
        raise Unreachable(f"--published: {error.filename}: {error.strerror}") from None


class _Index:
    """Our own histories are asked by path. Any other file is read once, when it is first seen."""

    def __init__(self, folders: tuple[str, ...], storage: Storage) -> None:
        self._folders, self._storage, self.lock = folders, storage, threading.Lock()
        self._histories: set[str] = set()
        self._seen: dict[str, Looks] = {}
        self._by_time: defaultdict[float | None, set[_Found]] = defaultdict(set)
        self._names: set[str] = set()
        self._certain: dict[_Key, list[FloorsFile]] = {}
        self._doubted: set[_Key] = set()
        self._search_due = 0.0
        self._parsed = lru_cache(_MOST_REMEMBERED)(self._parse)

    def _parse(self, path: str) -> FloorsFile | None:
        return parse_floors(self._storage.read(path) or b"")

    def search(self) -> None:
        began, visited = time.monotonic(), set[str]()
        waiting = [(folder, "") for folder in self._folders]
        while waiting:
            root, inside = waiting.pop()
            folder = f"{root}/{inside}".rstrip("/")
            if (real := folder if is_remote(folder) else os.path.realpath(folder)) in visited:
                continue
            visited.add(real)
            for name, looks in self._storage.children(folder).items():
                if OURS.fullmatch(name):
                    self._histories.add(folder)
                elif name.endswith("/"):
                    waiting.append((root, inside + name))
                elif name.lower().endswith(".json") and looks.size <= _MOST_BYTES:
                    self._notice(root, inside + name, looks)
        self._search_due = began + _TIME_BETWEEN * (time.monotonic() - began)

    def _notice(self, root: str, name: str, looks: Looks) -> None:
        if self._seen.get(path := f"{root}/{name}") != looks:
            if file := self._parse(path):
                found = _Found(file, _names_in(name))
                self._names |= found.names
                for timestamp in file.timestamps:
                    self._by_time[timestamp].add(found)
            self._seen[path] = looks

    def _folders_at(self, timestamp: float | None) -> list[str]:
        ours = timestamp is not None and 0 <= timestamp <= LAST_TIMESTAMP and timestamp % 1 == 0
        return [folder_at(h, int(timestamp or 0)) for h in sorted(self._histories)] if ours else []

    def _kept(self, name: str, timestamp: float | None) -> list[FloorsFile]:
        """A file that is still the latest is found even if its day has been deleted."""
        for folders in (self._folders_at(timestamp), (f"{h}/{LATEST}" for h in self._histories)):
            found = (self._parse(f"{folder}/{name}") for folder in folders)
            if files := [file for file in found if file and file.timestamp == timestamp]:
                return files
        return []

    def _surely(self, key: _Key) -> list[FloorsFile]:
        """The publisher's own files, or the one that we gave to all that have none."""
        if key not in self._certain:
            publisher, timestamp = key
            listed = self._by_time.get(timestamp, ())
            files = [found.file for found in listed if publisher.lower() in found.names]
            files += self._kept(file_name(publisher), timestamp) if publisher else []
            if not (files := files or self._kept(EVERYONE_ELSE, timestamp)):
                return []
            self._certain[key] = files
        return self._certain[key]

    def _perhaps(self, key: _Key) -> list[FloorsFile]:
        """Files that are nobody's. One with no files at all may be fetching another's address."""
        publisher, timestamp = key
        listed = self._by_time.get(timestamp, ())
        if nobodys := [f.file for f in listed if not any(map(_DOMAIN.search, f.names))]:
            return nobodys
        latest = (f"{history}/{LATEST}/{file_name(publisher)}" for history in self._histories)
        if publisher.lower() in self._names or any(map(self._storage.looks, latest)):
            return []
        kept = (
            self._parsed(f"{folder}/{name}")
            for folder in self._folders_at(timestamp)
            for name in self._storage.children(folder)
            if name.endswith(".json")
        )
        return [*{*(found.file for found in listed), *filter(None, kept)}]

    def look_up(self, keys: set[_Key]) -> dict[_Key, list[FloorsFile]]:
        """A file is kept before it is served, so a search begun after its auction finds it."""
        if len(self._certain) + len(self._doubted) > _MOST_REMEMBERED:
            self._certain, self._doubted = {}, set()
        doubtful = {key for key in keys if not self._surely(key)}
        if doubtful - self._doubted or (doubtful and time.monotonic() >= self._search_due):
            self.search()
            self._doubted |= doubtful
        return {key: self._surely(key) or self._perhaps(key) for key in keys}

    def newest(self) -> FloorsFile | None:
        files = {found.file for some in self._by_time.values() for found in some}
        for history in self._histories:
            for name in sorted(self._storage.children(f"{history}/{LATEST}"))[:100]:
                files.update(filter(None, [self._parse(f"{history}/{LATEST}/{name}")]))
        tests = (file for file in files if len(file.groups) > 1)
        return max(tests, key=lambda file: (file.timestamp or 0, repr(file)), default=None)


@cache
def _index(folders: tuple[str, ...], _run: str) -> _Index:
    return _Index(folders, Storage())


@dataclass(frozen=True)
class PublishedFloors:
    """It travels to the workers, and each of their processes makes an index of its own."""

    folders: tuple[str, ...]
    run: str

    @classmethod
    def of(cls, folder: str, *others: str) -> "PublishedFloors":
        """`folder` must be there, unless it is one of the `others`, which this run makes."""
        if is_remote(folder):
            Storage().children(folder)
        elif folder not in others and not os.path.isdir(folder):
            raise InputError(f"--published {folder}: no such folder")
        return cls(tuple(dict.fromkeys((folder, *others))), os.urandom(8).hex())

    def files_for(self, draws: Iterable[Draw]) -> dict[Draw, Sequence[FloorsFile]]:
        keys = {d: (tidy_name((d.publisher or "")[:2000]), d.model_timestamp) for d in draws}
        with (index := _index(self.folders, self.run)).lock, _reaching():
            found = index.look_up({*keys.values()})
        return {draw: found[key] for draw, key in keys.items()}

    def newest(self) -> FloorsFile | None:
        with (index := _index(self.folders, self.run)).lock, _reaching():
            return index.newest()
