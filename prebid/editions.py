"""Each change of a publisher's floors file is an edition, and is kept before anyone gets it."""

import hashlib
import json
import time
from typing import NamedTuple
from urllib.parse import unquote

from ..connectors.history import LAST_TIMESTAMP, LATEST, file_name, folder_at
from ..connectors.storage import Storage
from ..formats.analytics.shares import parse_floors
from .models import Model
from .weights import Weights


class Edition(NamedTuple):
    timestamp: int
    parts: tuple[bytes, ...]
    """Most of them are the model's, so that 10,000 publishers do not hold 10,000 copies."""
    etag: str
    weights: dict[str, int]
    """By the algorithm's name in lower case."""
    made_from: tuple[Model, Weights] | None = None

    @property
    def content(self) -> bytes:
        return b"".join(self.parts)


def _edition(timestamp: int, parts: tuple[bytes, ...], weights: dict[str, int]) -> Edition:
    digest = hashlib.blake2b(b"".join(parts), digest_size=12).hexdigest()
    return Edition(timestamp, parts, f'"{digest}"', weights)


def _made(model: Model, weights: Weights, timestamp: int) -> Edition:
    named = {name.lower(): w for name, w in zip(model.names, weights, strict=True) if w}
    edition = _edition(timestamp, model.parts(weights, timestamp), named)
    return edition._replace(made_from=(model, weights))


def edition_from(content: bytes | None) -> Edition | None:
    file = parse_floors(content or b"")
    if not content or not file or not file.timestamp or file.timestamp > LAST_TIMESTAMP // 2:
        return None
    weights = {group.model.lower(): int(group.weight) for group in file.groups}
    return _edition(int(file.timestamp), (content,), weights)


def _is_alike(edition: Edition, other: Edition) -> bool:
    return edition.etag == other.etag or json.loads(edition.content) == json.loads(other.content)


class History:
    """The publisher None stands for all that have no file of their own."""

    def __init__(self, folder: str) -> None:
        self.folder, self._storage = folder, Storage()

    def file_names(self) -> set[str]:
        names = self._storage.children(f"{self.folder}/{LATEST}")
        return {name for name in names if name.endswith(".json")}

    def publishers(self) -> list[str]:
        """But for those whose names are too long for a file's."""
        names = {unquote(name.removesuffix(".json")): name for name in self.file_names()}
        return sorted(
            publisher for publisher, name in names.items() if file_name(publisher) == name
        )

    def latest(self, publisher: str | None) -> Edition | None:
        return edition_from(self._storage.read(f"{self.folder}/{LATEST}/{file_name(publisher)}"))

    def _keep(self, publisher: str | None, edition: Edition) -> bool:
        path = f"{folder_at(self.folder, edition.timestamp)}/{file_name(publisher)}"
        return self._storage.put_new(path, edition.content)

    def edition_of(
        self,
        publisher: str | None,
        model: Model,
        weights: Weights,
        in_force: Edition | None = None,
        after: int = 0,
    ) -> Edition:
        """The latest if it says the same, or else a new one with a later timestamp.

        `in_force` is what the publisher is known to have got, which the history may have lost.
        """
        kept = self.latest(publisher)
        last = max(filter(None, (kept, in_force)), key=lambda e: e.timestamp, default=None)
        if last and _is_alike(last, edition := _made(model, weights, last.timestamp)):
            if edition.etag != last.etag:  # An earlier release laid the same file out otherwise.
                edition = last._replace(made_from=edition.made_from)
            if last is kept:
                return edition
            self._keep(publisher, edition)
        else:
            if last:  # Pages still hold it, and its day may have been deleted.
                self._keep(publisher, last)
            after = max(after, last.timestamp if last else 0)
            edition = self._new(publisher, model, weights, max(int(time.time()), after + 1))
        self._storage.put(f"{self.folder}/{LATEST}/{file_name(publisher)}", edition.content)
        return edition

    def _new(
        self, publisher: str | None, model: Model, weights: Weights, timestamp: int
    ) -> Edition:
        """Another process may have the timestamp. The shared file needs one that none has."""
        while True:
            free = publisher or not self._storage.children(folder_at(self.folder, timestamp))
            if free and self._keep(publisher, edition := _made(model, weights, timestamp)):
                return edition
            timestamp += 1
