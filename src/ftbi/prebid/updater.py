"""`ftbi stream --floors-out`: keeps a folder of floors files up to date."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from threading import Lock

from ..connectors.results.selections import SelectionReader
from ..monitoring.health import HEALTH
from ..monitoring.logs import log
from ..schemas.errors import InputError
from ..schemas.records import Selection
from ..schemas.segments import key_of, publisher_of
from .allocation import WEIGHTS_TTL, TrafficAllocator
from .folder import FloorsFolder
from .publisher import FloorsPublisher
from .refresher import MIN_INTERVAL
from .sources import InMemorySource


class FloorsUpdater:
    """A failure here never stops the stream. The files stay as they were, and /healthz says why."""

    def __init__(self, allocator: TrafficAllocator, folder: FloorsFolder) -> None:
        self._allocator, self._folder, self._source = allocator, folder, InMemorySource({})
        self._publisher = FloorsPublisher(allocator, self._source, folder.history, folder)
        self._lock, self._pending = Lock(), dict[str, Selection]()
        self._without_model: set[str] = set()
        self._overridden: set[str] = set()
        self._synced_pins: dict[str, str] | None = None
        self._synced_models, self._full_sync_due = 0, 0.0

    def __reduce__(self) -> tuple:
        """Locks cannot be pickled, so each worker starts from the configuration alone."""
        return FloorsUpdater, (self._allocator, self._folder)

    @contextmanager
    def in_background(
        self, results: SelectionReader, follow: bool = False
    ) -> Iterator[Callable[[Iterable[Selection]], None]]:
        """Starts from the results, and publishes one last time on exit.

        It yields a function that takes new selections. Where other processes write those, it has
        to `follow` the results instead.
        """
        publisher, read = self._publisher, partial(self._read, results)
        with suppress(InputError, OSError):  # A damaged selection will be written again.
            read()
        publisher.refresh()  # A copy on a worker has the models and pins of the job's start.
        with suppress(InputError):
            self._allocator.restore(self._folder.history)
        reads = (read,) if follow else ()
        try:
            # No backoff: a pin reaches the files through `_sync`, however busy the stream is.
            tasks = self._sync, publisher.maintain, self._report_health
            with publisher.refreshing(*reads, *tasks, max_interval=MIN_INTERVAL):
                yield self._enqueue
        finally:
            publisher.refresher.join()
            self._full_sync_due = 0.0
            last_sync = partial(self._sync, may_wait=False)
            for task in (*reads, publisher.refresh, last_sync, self._report_health):
                publisher.refresher.run_once(task)

    def problems(self) -> list[str]:
        return self._publisher.problems()

    def _read(self, results: SelectionReader) -> None:
        try:
            results.refresh()
        finally:
            known = self._source.selections
            self._enqueue(s for name, s in results.selections.items() if known.get(name) is not s)

    def _enqueue(self, selections: Iterable[Selection]) -> None:
        with self._lock:
            self._pending |= {key_of(selection): selection for selection in selections}

    def _take_pending(self) -> list[str]:
        """Applies the queued selections, and returns their publishers."""
        with self._lock:
            pending, self._pending = self._pending, {}
        self._source.selections |= pending
        for name in {*map(publisher_of, pending)} - self._without_model:
            if not self._allocator.models.get(name):
                self._without_model.add(name)
                log.warning("%s has no model in %s", name, self._allocator.models.path)
        return [*pending]

    def _sync(self, may_wait: bool = True) -> None:
        """Publishes new selections. After an edit or WEIGHTS_TTL, checks every file."""
        names = self._take_pending()
        pins, models = self._allocator.pins.pinned, self._allocator.models.load_count
        edited = (pins, models) != (self._synced_pins, self._synced_models)
        self._synced_models = models
        if pins != self._synced_pins:
            # It is tried again, and the writes below report the cause.
            with suppress(InputError, OSError):
                self._overridden.update(self._publisher.overridden_publishers())
                self._synced_pins = pins
        if edited or time.monotonic() >= self._full_sync_due:
            self._full_sync_due = time.monotonic() + WEIGHTS_TTL
            names = self._overridden.union(self._source.selections)
        self._publisher.publish(names, may_wait)

    def _report_health(self) -> None:
        HEALTH.report_degraded("floors", "; ".join(self.problems()))
