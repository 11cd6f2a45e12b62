"""The one class that makes floors files, for `ftbi floors`, `ftbi stream` and `ftbi serve`."""

import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..connectors.floors_history import file_name
from ..connectors.storage import is_remote
from ..schemas.errors import InputError, error_message
from .allocation import InvalidSelection, TrafficAllocator
from .folder import FloorsFolder
from .history import FloorsHistory, FloorsVersion
from .models import Model
from .pins import WILDCARD
from .refresher import MAX_INTERVAL, Refresher, Task
from .sources import SelectionSource
from .weights import Weights

Owner = str | None
"""Whose floors file it is: a publisher's, or None for the shared file."""

_WRITER_THREADS, _LOCK_STRIPES, _RETRY_BATCH = 8, 64, 100
_MODELS_BACKOFF, _MAX_MODELS_INTERVAL = 10, 10.0
"""Listing a bucket of models is slow, so the next check waits this many times as long as the last
one took, up to this many seconds."""


class _Target(NamedTuple):
    """What a publisher's floors file should be now."""

    owner: Owner
    model: Model
    weights: Weights

    def matches(self, version: FloorsVersion | None) -> bool:
        return version is not None and version.inputs == self[1:]


class FloorsPublisher:
    """Decides each publisher's weights, and records each version before anyone can get it.

    With a `folder`, every publisher has its own file there. Without one, callers get versions from
    `lookup`, and all publishers with nothing of their own get one shared file, so that made-up
    names take no memory or disk.

    After a failure, the last good version stays in use and `problems` says why.
    """

    def __init__(
        self,
        allocator: TrafficAllocator,
        source: SelectionSource,
        history: FloorsHistory,
        folder: FloorsFolder | None = None,
    ) -> None:
        self.allocator, self.refresher = allocator, Refresher()
        self._source, self._history, self._folder = source, history, folder
        self.versions: dict[Owner, FloorsVersion] = {}
        self.change_count = 0
        self._files_at_start = set() if folder else history.file_names()
        self._errors: dict[Owner, str] = {}
        self._locks = [threading.Lock() for _ in range(_LOCK_STRIPES)]
        self._models_due = 0.0

    def lookup(self, publisher: str) -> tuple[FloorsVersion | None, list[Owner]]:
        """Returns the last good version, and its owner if it is stale. It does no I/O.

        The caller should `publish` that owner. One that has failed is left to `retry_failed`.
        """
        try:
            target = self._target(publisher, self.versions.get(publisher))
        except InvalidSelection:
            owner = publisher
        else:
            if target is None:
                return None, []
            if target.matches(version := self.versions.get(owner := target.owner)):
                return version, []
        return self.last_good(owner), [] if owner in self._errors else [owner]

    def last_good(self, owner: Owner) -> FloorsVersion | None:
        if version := self.versions.get(owner):
            return version
        return None if file_name(owner) in self._files_at_start else self.versions.get(None)

    def _target(self, publisher: Owner, previous: FloorsVersion | None) -> _Target | None:
        """Returns None if the publisher has no model."""
        allocator, source = self.allocator, self._source
        if (model := allocator.models.get(publisher)) is None:
            return None
        selection = source.selections.get(publisher or "")
        fallback = previous if selection or not source.is_new(publisher) else None
        weights = allocator.weights(publisher, model, selection, fallback and fallback.weights)
        has_own_file = (
            previous
            or self._folder
            or allocator.models.is_folder
            or weights != allocator.weights(None, model, None)
            or file_name(publisher) in self._files_at_start
        )
        return _Target(publisher if has_own_file else None, model, weights)

    def publish(self, owner: Owner) -> str | None:
        """Brings one floors file up to date, which may block on I/O. Returns the error, if any."""
        with self._locks[hash(owner) % _LOCK_STRIPES]:
            try:
                self._publish(owner)
                self._errors.pop(owner, None)
            except InvalidSelection as error:
                self._errors[owner] = f"the results cannot be used: {error}"
            except (InputError, OSError) as error:
                self._errors[owner] = f"a floors file cannot be written: {error_message(error)}"
            return self._errors.get(owner)

    def _publish(self, owner: Owner) -> None:
        # Another process may have written to the folder, so it is read again.
        in_use = self._folder.read(owner) if self._folder else self.versions.get(owner)
        if previous := in_use or self._history.latest(owner):
            self.versions.setdefault(owner, previous)
        target = self._target(owner, previous)
        if target is None or target.owner != owner or target.matches(previous):
            return
        # Until now this publisher got the shared file. If its own had the same timestamp, the
        # auctions drawn from the shared file would be looked up in the wrong one.
        shared = None if previous else self.versions.get(None)
        after = shared.timestamp if shared else 0
        version = self._history.record(owner, target.model, target.weights, previous, after)
        if self._folder and (not in_use or in_use.etag != version.etag):
            self._folder.write(owner, version)
        self.versions[owner] = version
        self.change_count += not previous or previous.timestamp != version.timestamp

    def publish_all(self, publishers: Iterable[str]) -> str | None:
        """Publishes those that are stale or have failed. Returns the first error, if any."""
        due = [name for name in publishers if name in self._errors or self.lookup(name)[1]]
        if len(due) <= 1:
            return self.publish(due[0]) if due else None
        with ThreadPoolExecutor(_WRITER_THREADS) as pool:
            for future in [pool.submit(self.publish, name) for name in due]:
                if error := future.result():
                    # In a bucket, each remaining write would wait out its own retries.
                    pool.shutdown(cancel_futures=is_remote(self._history.folder))
                    return error
        return None

    def retry_failed(self) -> None:
        for owner in [*self._errors][:_RETRY_BATCH]:
            self.publish(owner)

    def pinnable_publishers(self) -> list[str]:
        """With a pin file: those that it names, and all that have ever had a floors file."""
        pins = self.allocator.pins
        names = [*self._history.publishers(), *pins.pinned] if pins.path else []
        return [name for name in names if name != WILDCARD]

    def problems(self) -> list[str]:
        return [
            *self._source.problems(),
            *self.allocator.problems(),
            *sorted({*[*self._errors.values()][:5]}),
            *self.refresher.errors.values(),
        ]

    def refresh(self) -> None:
        """Reloads the models and the pins, for a caller that is not `refreshing`."""
        self._refresh_models()
        self.allocator.refresh_pins()

    def refreshing(
        self, *tasks: Task, max_interval: float = MAX_INTERVAL
    ) -> AbstractContextManager[None]:
        """Reloads the models and the pins in the background, and repeats `tasks` there too."""
        reloads = self._refresh_models, self.allocator.refresh_pins
        return self.refresher.running((*reloads, *tasks), max_interval)

    def _refresh_models(self) -> None:
        if (began := time.monotonic()) >= self._models_due:
            self.allocator.refresh_models()
            backoff = _MODELS_BACKOFF * (time.monotonic() - began)
            self._models_due = began + min(backoff, _MAX_MODELS_INTERVAL)
