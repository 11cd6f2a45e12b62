"""The one class that makes floors files, for `ftbi floors`, `ftbi stream` and `ftbi serve`."""

import math
import threading
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..connectors.floors_history import file_name
from ..schemas.errors import InputError, error_message
from .allocation import InvalidSelection, TrafficAllocator
from .changes import Change, WriteBudget, classify
from .folder import Failures, FloorsFolder
from .history import FloorsHistory
from .holdout import with_holdout
from .models import Model
from .pins import WILDCARD
from .refresher import MAX_INTERVAL, Refresher, Task
from .sources import SelectionSource
from .versions import FloorsVersion, Inputs, Owner
from .weights import Weights

_MAINTENANCE_SECONDS, _MAINTENANCE_RETRY_SECONDS = 3600.0, 30.0
_MODELS_BACKOFF, _MAX_MODELS_INTERVAL = 10, 10.0
"""Listing a bucket of models is slow, so the next check waits this many times as long as the last
one took, up to this many seconds."""


class _Target(NamedTuple):
    """What a publisher's floors file should be now."""

    owner: Owner
    model: Model
    weights: Weights


class FloorsPublisher:
    """Decides each publisher's weights, and records each version before anyone can get it.

    With a `folder`, every publisher has its own file there. Without one, callers get versions from
    `lookup`, and all publishers with nothing of their own get one shared file, so that made-up
    names take no memory or disk.

    All the files that change together are recorded in one write to the history.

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
        self._maintenance_error: str | None = None
        self._lock, self._budget = threading.Lock(), WriteBudget()
        self._waiting: set[Owner] = set()
        self._models_due = self._maintenance_due = -math.inf

    def lookup(self, publisher: str) -> tuple[FloorsVersion | None, list[Owner]]:
        """Returns the last good version, and its owner if a new one is due. It does no I/O.

        The caller should `publish` that owner. One that has failed is left to the next `publish`.
        """
        if (found := self._change(publisher)) is None:
            return None, []
        owner, change = found
        is_due = change == Change.URGENT or (change and self._budget.allows(1, len(self.versions)))
        return self.last_good(owner), [owner] if is_due and owner not in self._errors else []

    def _change(self, publisher: Owner) -> tuple[Owner, Change] | None:
        """Judges by what is in memory. Returns None if the publisher has no model."""
        try:
            target = self._target(publisher, self.versions.get(publisher))
        except InvalidSelection:
            # It is tried again and again, and must not make every other change urgent.
            return publisher, Change.ROUTINE if publisher in self._errors else Change.URGENT
        if target is None:
            return None
        owner, model, weights = target
        change = classify(self.last_good(owner), model, weights, self.allocator.holdout)
        # A publisher's first own file is published even if it is close to the shared one.
        return owner, change if owner in self.versions else max(change, Change.ROUTINE)

    def last_good(self, owner: Owner) -> FloorsVersion | None:
        if version := self.versions.get(owner):
            return version
        return None if file_name(owner) in self._files_at_start else self.versions.get(None)

    def error(self, owner: Owner) -> str | None:
        return self._errors.get(owner)

    def _target(self, publisher: Owner, previous: FloorsVersion | None) -> _Target | None:
        """Returns None if the publisher has no model."""
        allocator, source = self.allocator, self._source
        if (model := allocator.model(publisher)) is None:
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

    def publish(self, publishers: Iterable[Owner], may_wait: bool = False) -> str | None:
        """Brings these files up to date, and any that failed or waited. Returns the first error.

        With `may_wait`, a few routine changes are left to a later call.
        """
        with self._lock:
            changes = map(self._change, {*publishers, *self._waiting, *self._errors})
            found = [(owner, change) for owner, change in filter(None, changes) if change]
            due = {*self._errors, *(owner for owner, _ in found)}
            is_urgent = any(change == Change.URGENT for _, change in found)
            self._waiting = set()
            if may_wait and not is_urgent and not self._budget.allows(len(due), len(self.versions)):
                self._waiting = due
            elif due:
                self._publish(due)
            return next(iter(self._errors.values()), None)

    def _publish(self, owners: set[Owner]) -> None:
        errors: dict[Owner, str] = {}
        in_use, failures = self._in_use(owners)
        try:
            inputs = ((o, self._wanted(o, in_use, errors)) for o in owners - failures.keys())
            wanted = {owner: each for owner, each in inputs if each}
            recorded = self._history.record(wanted, in_use) if wanted else {}
        except (InputError, OSError) as error:
            recorded, failures = {}, dict.fromkeys(owners, error)
        if recorded:
            self._budget.spend(len(recorded))
        if self._folder:
            etags = {owner: version.etag for owner, version in in_use.items()}
            failures |= self._folder.write(
                {o: v for o, v in recorded.items() if v.etag != etags.get(o)}
            )
        for owner in recorded.keys() - failures.keys():
            previous, self.versions[owner] = self.versions.get(owner), recorded[owner]
            self.change_count += not previous or previous.timestamp != recorded[owner].timestamp
        for owner, error in failures.items():
            errors[owner] = f"a floors file cannot be written: {error_message(error)}"
        self._errors = errors

    def _in_use(self, owners: set[Owner]) -> tuple[dict[Owner, FloorsVersion], Failures]:
        """Another process may have written to the folder, so its files are read again."""
        if self._folder is None:
            return {**self.versions}, {}
        found, failures = self._folder.read(owners)
        for owner, version in found.items():
            if model := self.allocator.model(owner):
                found[owner] = version.attributed_to(model)
        return found, failures

    def _wanted(
        self, owner: Owner, in_use: dict[Owner, FloorsVersion], errors: dict[Owner, str]
    ) -> Inputs | None:
        """What the file should be made from. Returns None to leave it as it is."""
        holdout = self.allocator.holdout
        if (model := self.allocator.model(owner)) is None:
            return None
        if previous := in_use.get(owner) or self._history.latest(owner, model):
            self.versions[owner] = previous = previous.attributed_to(model)
        try:
            target = self._target(owner, previous)
        except InvalidSelection as error:
            errors[owner] = f"the results cannot be used: {error}"
            if not previous or not holdout:
                return None
            # The last good weights stay, but they may be from before the holdout.
            weights = self.allocator.weights(owner, model, None, previous.weights)
            old = tuple(previous.weights.get(key, 0) for key in model.keys)
            is_held = previous.inputs == (model, old) and with_holdout(model, old, holdout) == old
            return None if is_held else (model, weights)
        if target is None or target.owner != owner:
            return None
        if previous and not classify(previous, target.model, target.weights, holdout):
            return previous.inputs
        return target.model, target.weights

    def maintain(self) -> str | None:
        """Records that the files in use are still in force, and then prunes. Returns any error.

        It does so once an hour, or twice within `keep` if that is sooner. A process that writes a
        folder and does not prune can skip it, since any pruner reads the folder itself.
        """
        keep, now = self._history.keep, time.monotonic()
        if now >= self._maintenance_due and (keep or not self._folder):
            wait = min(keep.total_seconds() / 2 if keep else math.inf, _MAINTENANCE_SECONDS)
            try:
                with self._lock:
                    in_use, failures = self._in_use({*self.versions, *self._history.publishers()})
                    for error in failures.values():  # That file may be of any version.
                        raise error
                    self._history.record({}, in_use)
                self._history.prune()
                self._maintenance_error = None
            except (InputError, OSError) as error:
                self._maintenance_error = (
                    f"the history cannot be maintained: {error_message(error)}"
                )
                wait = min(wait, _MAINTENANCE_RETRY_SECONDS)
            self._maintenance_due = now + wait
        return self._maintenance_error

    def mark(self, had_results: bool) -> None:
        with self._lock:
            self._history.mark(had_results)

    def overridden_publishers(self) -> list[str]:
        """Those that a pin file or a holdout can apply to, even if they have no selection."""
        pins = self.allocator.pins
        if not pins.path and not self.allocator.holdout:
            return []
        with self._lock:
            self._history.reload()
            recorded = self._history.publishers()
        return [name for name in (*recorded, *pins.pinned) if name != WILDCARD]

    def problems(self) -> list[str]:
        return [
            *self._source.problems(),
            *self.allocator.problems(),
            *sorted({*[*self._errors.values()][:5]}),
            *filter(None, [self._maintenance_error]),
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
