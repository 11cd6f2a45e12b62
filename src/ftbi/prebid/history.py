"""Each change of a floors file is a version, recorded in the history before anyone can get it."""

import hashlib
import json
import time
from typing import NamedTuple
from urllib.parse import unquote

from ..connectors import storage
from ..connectors.floors_history import LATEST, MAX_TIMESTAMP, file_name, folder_at
from ..formats.prebid.shares import parse_floors
from .models import Model
from .weights import Weights

_HAD_RESULTS = f"{LATEST}/had-results"


class FloorsVersion(NamedTuple):
    timestamp: int
    parts: tuple[bytes, ...]
    """Most parts are shared with the model, so 10,000 publishers do not hold 10,000 copies."""
    etag: str
    weights: dict[str, int]
    """Keyed by the algorithm's name in lower case."""
    inputs: tuple[Model, Weights] | None = None
    """What it was rendered from. None if it was read from a file."""

    @property
    def content(self) -> bytes:
        return b"".join(self.parts)


def _etag(parts: tuple[bytes, ...]) -> str:
    return f'"{hashlib.blake2b(b"".join(parts), digest_size=12).hexdigest()}"'


def _render(model: Model, weights: Weights, timestamp: int) -> FloorsVersion:
    parts = model.render(weights, timestamp)
    by_key = {key: weight for key, weight in zip(model.keys, weights, strict=True) if weight}
    return FloorsVersion(timestamp, parts, _etag(parts), by_key, (model, weights))


def read_version(path: str) -> FloorsVersion | None:
    """Returns None unless `path` is a floors file with a usable timestamp."""
    content = storage.read(path) or b""
    file = parse_floors(content)
    if not file or not file.timestamp or file.timestamp > MAX_TIMESTAMP // 2:
        return None
    weights = {group.model.lower(): int(group.weight) for group in file.groups}
    return FloorsVersion(int(file.timestamp), (content,), _etag((content,)), weights)


def _is_equivalent(one: FloorsVersion, other: FloorsVersion) -> bool:
    return one.etag == other.etag or json.loads(one.content) == json.loads(other.content)


class FloorsHistory:
    """The publisher None stands for the shared file, served to all that have none of their own."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def file_names(self) -> set[str]:
        names = storage.list_dir(f"{self.folder}/{LATEST}")
        return {name for name in names if name.endswith(".json")}

    def publishers(self) -> list[str]:
        """Omits those whose names are too long to be recovered from a file name."""
        names = {unquote(name.removesuffix(".json")): name for name in self.file_names()}
        return sorted(
            publisher for publisher, name in names.items() if file_name(publisher) == name
        )

    def latest(self, publisher: str | None) -> FloorsVersion | None:
        return read_version(f"{self.folder}/{LATEST}/{file_name(publisher)}")

    def had_results(self) -> bool:
        return storage.read(f"{self.folder}/{_HAD_RESULTS}") is not None

    def mark_had_results(self) -> None:
        storage.put(f"{self.folder}/{_HAD_RESULTS}", b"")

    def check_writable(self) -> None:
        storage.put(f"{self.folder}/{LATEST}/writable", b"")

    def record(
        self,
        publisher: str | None,
        model: Model,
        weights: Weights,
        previous: FloorsVersion | None = None,
        after: int = 0,
    ) -> FloorsVersion:
        """Returns the latest version if nothing has changed, and otherwise records a new one.

        `previous` is the version that the publisher last got, which the history may have lost.
        A new version's timestamp is later than every earlier version's, and than `after`.
        """
        stored = self.latest(publisher)
        last = max(filter(None, (stored, previous)), key=lambda v: v.timestamp, default=None)
        if last and _is_equivalent(last, version := _render(model, weights, last.timestamp)):
            if version.etag != last.etag:  # An earlier release formatted the same data differently.
                version = last._replace(inputs=version.inputs)
            if last is stored:
                return version
            self._put(publisher, version)
        else:
            if last:  # Pages still use it, and its day's folder may have been deleted.
                self._put(publisher, last)
            after = max(after, last.timestamp if last else 0)
            version = self._append(publisher, model, weights, max(int(time.time()), after + 1))
        storage.put(f"{self.folder}/{LATEST}/{file_name(publisher)}", version.content)
        return version

    def _append(
        self, publisher: str | None, model: Model, weights: Weights, timestamp: int
    ) -> FloorsVersion:
        """Uses the first free timestamp. The shared file needs one that no publisher has used."""
        while True:
            free = publisher or not storage.list_dir(folder_at(self.folder, timestamp))
            if free and self._put(publisher, version := _render(model, weights, timestamp)):
                return version
            timestamp += 1

    def _put(self, publisher: str | None, version: FloorsVersion) -> bool:
        """Returns False if another process has recorded a different file at that timestamp."""
        path = f"{folder_at(self.folder, version.timestamp)}/{file_name(publisher)}"
        return storage.put_if_absent(path, version.content)
