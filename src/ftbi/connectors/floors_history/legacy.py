"""The layout of earlier releases, which is read and pruned but no longer written.

`ftbi-DAY/TIMESTAMP/PUBLISHER.json` is one version. `ftbi-latest/PUBLISHER.json` is a copy of each
publisher's newest.
"""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

from ...formats.prebid.shares import parse_floors
from ...formats.published import FloorsFile
from .. import storage
from . import MAX_TIMESTAMP

LATEST = "ftbi-latest"
SUBFOLDER = re.compile(r"ftbi-(latest|\d{4}-\d\d-\d\d)/")
HAD_RESULTS = "had-results"
_THREADS = 8


def _day_folder(timestamp: int) -> str:
    return f"ftbi-{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d}"


def _parse(path: str) -> FloorsFile | None:
    return parse_floors(storage.read(path) or b"")


def usable_timestamp(file: FloorsFile) -> int | None:
    """None if a history could not continue from it."""
    timestamp = file.timestamp
    return int(timestamp) if timestamp and timestamp <= MAX_TIMESTAMP // 2 else None


def find(history: str, name: str, timestamp: int) -> list[FloorsFile]:
    """A file that is still the latest is found even if its day has been deleted."""
    for folder in (f"{_day_folder(timestamp)}/{timestamp}", LATEST):
        if (file := _parse(f"{history}/{folder}/{name}")) and file.timestamp == timestamp:
            return [file]
    return []


def find_all(history: str, timestamp: int) -> list[FloorsFile]:
    return _parse_folder(f"{history}/{_day_folder(timestamp)}/{timestamp}")


def some_latest(history: str) -> list[FloorsFile]:
    return _parse_folder(f"{history}/{LATEST}", 100)


def _parse_folder(folder: str, limit: int | None = None) -> list[FloorsFile]:
    names = sorted(name for name in storage.list_dir(folder) if name.endswith(".json"))
    return [file for name in names[:limit] if (file := _parse(f"{folder}/{name}"))]


def has(history: str, name: str) -> bool:
    return storage.info(f"{history}/{LATEST}/{name}") is not None


def read_latest(history: str) -> dict[str, bytes]:
    """Every file in `ftbi-latest`, by name."""
    folder = f"{history}/{LATEST}"
    names = [name for name in storage.list_dir(folder) if not name.endswith("/")]
    with ThreadPoolExecutor(_THREADS) as pool:
        contents = pool.map(lambda name: storage.read(f"{folder}/{name}") or b"", names)
        return dict(zip(names, contents, strict=True))


def prune(history: str, cutoff: int) -> None:
    """Deletes the versions that had been superseded by `cutoff`."""
    in_force = set[str]()
    for day in _subfolders(history, newest_first=True):
        if day > _day_folder(max(cutoff, 0)):
            continue
        folders = (name[:-1] for name in storage.list_dir(f"{history}/{day}") if name[-1] == "/")
        for timestamp in sorted(map(int, filter(str.isdecimal, folders)), reverse=True):
            if timestamp <= cutoff:
                names = {*storage.list_dir(folder := f"{history}/{day}/{timestamp}")}
                _remove(folder, names & in_force)
                in_force |= names
        _remove(f"{history}/{day}", set())


def remove_all(history: str) -> None:
    def remove_tree(folder: str) -> None:
        names = {*storage.list_dir(folder)}
        for subfolder in (subfolders := {name for name in names if name[-1] == "/"}):
            remove_tree(f"{folder}/{subfolder[:-1]}")
        _remove(folder, names - subfolders)

    for name in _subfolders(history, newest_first=False):
        remove_tree(f"{history}/{name}")


def _subfolders(history: str, newest_first: bool) -> list[str]:
    names = filter(SUBFOLDER.fullmatch, storage.list_dir(history))
    return sorted((name[:-1] for name in names), reverse=newest_first)


def _remove(folder: str, names: set[str]) -> None:
    """Removes the folder too, if that leaves it empty."""
    for name in names:
        storage.remove(f"{folder}/{name}")
    if not storage.is_remote(folder):
        with suppress(OSError):
            os.rmdir(folder)
