"""The one class that makes floors files, for `ftbi floors`, `ftbi stream` and `ftbi serve`."""

import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ..connectors.floors_history import file_name
from ..monitoring.reload import on_reload
from ..schemas.errors import InputError, error_message
from ..schemas.records import Selection
from ..schemas.segments import key_of, publisher_of
from .allocation import InvalidSelection, TrafficAllocator
from .changes import Change, WriteBudget, classify
from .folder import Failures, FloorsFolder
from .history import FloorsHistory
from .holdout import with_holdout
from .models import Model
from .pins import WILDCARD
from .refresher import MAX_INTERVAL, Refresher, Task
from .sources import SelectionSource
from .unrecorded import UnrecordedPins
from .versions import FloorsVersion, Inputs, Owner
from .weights import Weights

_MAINTENANCE_SECONDS, _MAINTENANCE_RETRY_SECONDS = 3600.0, 30.0
_MODELS_BACKOFF, _MAX_MODELS_INTERVAL = 10, 10.0
"""Listing a bucket of models is slow, so the next check waits this many times as long as the last
one took, up to this many seconds."""
_PIN_GRACE_SECONDS = 0.4
"""How long a new pin waits to be recorded before it is served all the same."""


class _Target(NamedTuple):
    """What a publisher's floors file should be now."""

    owner: Owner
    model: Model
    weights: Weights


def _is_segment(owner: Owner) -> bool:
    return owner is not None and owner != publisher_of(owner)


class FloorsPublisher:
    """Decides each publisher's weights, and records each version before anyone can get it.

    With a `folder`, every publisher has its own file there. Without one, callers get versions from
    `lookup`, and all publishers with nothing of their own get one shared file, so that made-up
    names take no memory or disk. Likewise a segment with nothing of its own gets its publisher's.

    All the files that change together are recorded in one write to the history.

    After a failure, the last good version stays in use and `problems` says why. Only a pin is
    served even so, and is recorded later.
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
        self._files_at_start: set[str] | None = set() if folder else None
        """None until the history has been read."""
        self._unrecorded = UnrecordedPins(allocator)
        self._errors: dict[Owner, str] = {}
        self._maintenance_error: str | None = None
        self._lock, self._budget = threading.Lock(), WriteBudget()
        self._waiting: set[Owner] = set()
        self._by_publisher: dict[str, list[Selection]] = {}
        """Segments' selections, as of the latest call of `publish`."""
        self._models_due = self._maintenance_due = self._pins_changed_at = -math.inf

    def lookup(self, key: str) -> FloorsVersion | None:
        """The version to serve. It does no I/O."""
        pinned = self._unrecorded.current
        owners = (o for o in (key, publisher_of(key)) if o in pinned or self._has_own_file(o))
        return pinned.get(owner := next(owners, None)) or self.versions.get(owner)

    def _has_own_file(self, owner: Owner) -> bool:
        if owner in self.versions or self._folder:
            return True
        if self.allocator.models.is_folder and not _is_segment(owner):
            return True
        return file_name(owner) in (self._files_at_start or ())

    def _with_relatives(self, owners: set[Owner]) -> set[Owner]:
        """A publisher's segments share evidence, so a change in one can move all of their files."""
        selections, settings = self._source.selections, self.allocator.settings
        self._by_publisher = {}
        for key, selection in [*selections.items()] if settings and settings.segment else ():
            self._by_publisher.setdefault(publisher_of(key), []).append(selection)
        publishers = {owner and publisher_of(owner) for owner in owners}
        selected = (key_of(s) for p in publishers for s in self._by_publisher.get(p or "", ()))
        known = (o for o in [*self.versions] if o and publisher_of(o) in publishers)
        return {*owners, *publishers, *selected, *known}

    def _selections_for(self, owner: Owner) -> Sequence[Selection]:
        publisher = publisher_of(owner or "")
        own = self._source.selections.get(publisher)
        return [own] if own else self._by_publisher.get(publisher, ())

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
        in_use = self.versions.get(owner if self._has_own_file(owner) else None)
        change = classify(in_use, model, weights, self.allocator.holdout)
        # A publisher's first own file is published even if it is close to the shared one.
        return owner, change if owner in self.versions else max(change, Change.ROUTINE)

    def _target(self, publisher: Owner, previous: FloorsVersion | None) -> _Target | None:
        """Returns None if the publisher has no model."""
        allocator, source = self.allocator, self._source
        if (model := allocator.model(publisher)) is None:
            return None
        has_results = publisher in source.selections or publisher in allocator.pins.pinned
        if (
            publisher
            and _is_segment(publisher)
            and not (has_results or self._has_own_file(publisher))
        ):
            return self._target(parent := publisher_of(publisher), self.versions.get(parent))
        selections = self._selections_for(publisher)
        is_new = not selections and source.is_new(publisher and publisher_of(publisher))
        fallback = None if is_new or not previous else previous.weights
        weights = allocator.weights(publisher, model, selections, fallback)
        is_own = _is_segment(publisher) or self._has_own_file(publisher)
        is_own = is_own or weights != allocator.weights(None, model, ())
        return _Target(publisher if is_own else None, model, weights)

    def publish(self, publishers: Iterable[Owner], may_wait: bool = False) -> str | None:
        """Brings these files up to date, and any that failed or waited. Returns the first error.

        With `may_wait`, a few routine changes are left to a later call.
        """
        with self._lock:
            if self._files_at_start is None and (error := self._read_history()):
                return error
            owners = {*publishers, *self._waiting, *self._errors}
            changes = map(self._change, self._with_relatives(owners) if owners else ())
            found = [(owner, change) for owner, change in filter(None, changes) if change]
            found += ((owner, Change.URGENT) for owner, _ in [*self._unrecorded.backlog])
            due = {*self._errors, *(owner for owner, _ in found)}
            is_urgent = any(change == Change.URGENT for _, change in found)
            self._waiting = set()
            if may_wait and not is_urgent and not self._budget.allows(len(due), len(self.versions)):
                self._waiting = due
            elif due:
                self._publish(due)
            return next(iter(self._errors.values()), None)

    def _read_history(self) -> str | None:
        try:
            self._files_at_start = self._history.file_names()
        except (InputError, OSError) as error:
            self._errors = {None: f"the history cannot be read: {error_message(error)}"}
            return self._errors[None]
        self._waiting.update(self._history.publishers())
        return None

    def _publish(self, owners: set[Owner]) -> None:
        errors: dict[Owner, str] = {}
        (in_use, failures), backlog = self._in_use(owners), [*self._unrecorded.backlog]
        try:
            inputs = ((o, self._wanted(o, in_use, errors)) for o in owners - failures.keys())
            wanted = {owner: each for owner, each in inputs if each}
            served = *in_use.items(), *backlog
            recorded = self._history.record(wanted, served) if wanted or backlog else {}
            del self._unrecorded.backlog[: len(backlog)]
        except (InputError, OSError) as error:
            if self._folder:
                self._unrecorded.update(owners - failures.keys(), in_use)
                self._folder.write(self._unrecorded.current)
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
            weights = self.allocator.weights(owner, model, (), previous.weights)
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
                    self._history.record({}, in_use.items())
                self._history.prune()
                self._maintenance_error = None
            except (InputError, OSError) as error:
                self._maintenance_error = (
                    f"the history cannot be maintained: {error_message(error)}"
                )
                wait = min(wait, _MAINTENANCE_RETRY_SECONDS)
            self._maintenance_due = now + wait
        return self._maintenance_error

    def mark_had_results(self) -> None:
        with self._lock:
            self._history.mark_had_results()

    def overridden_publishers(self) -> list[str]:
        """Those whose files can change even if they have no selection.

        A pin file or a holdout can apply to any. A segment follows its publisher.
        """
        pins = self.allocator.pins
        with self._lock:
            self._history.reload()
            recorded = self._history.publishers()
        if not pins.path and not self.allocator.holdout:
            selected = {*map(publisher_of, [*self._source.selections])}
            return [key for key in recorded if _is_segment(key) and publisher_of(key) in selected]
        return [name for name in (*recorded, *pins.pinned) if name != WILDCARD]

    @property
    def has_versions(self) -> bool:
        return bool(self.versions or self._unrecorded.current)

    def problems(self) -> list[str]:
        return [
            *self._source.problems(),
            *self.allocator.problems(),
            *sorted({*[*self._errors.values()][:5]}),
            *self._unrecorded.problems(),
            *filter(None, [self._maintenance_error]),
            *self.refresher.errors.values(),
        ]

    def refresh(self) -> None:
        """Reloads the models and the pins, for a caller that is not `refreshing`."""
        self._refresh_models()
        self.allocator.refresh_pins()

    @contextmanager
    def refreshing(self, *tasks: Task, max_interval: float = MAX_INTERVAL) -> Iterator[None]:
        """Reloads the models and the pins in the background, and repeats `tasks` there too."""
        reloads = self._refresh_models, self._refresh_pins
        with self.refresher.running((*reloads, *tasks), max_interval), on_reload(self.reload):
            yield

    def reload(self) -> None:
        self.allocator.models.forget_file_times()
        self._models_due = -math.inf
        self.refresher.wake()

    def _refresh_models(self) -> None:
        if (began := time.monotonic()) >= self._models_due:
            loads = self.allocator.models.load_count
            self.allocator.refresh_models()
            backoff = _MODELS_BACKOFF * (time.monotonic() - began)
            self._models_due = began + min(backoff, _MAX_MODELS_INTERVAL)
            if self.allocator.models.load_count != loads:
                self.refresher.wake()

    def _refresh_pins(self) -> None:
        before = self.allocator.pins.pinned
        self.allocator.refresh_pins()
        if self.allocator.pins.pinned != before:
            self._pins_changed_at = time.monotonic()
            self.refresher.wake()
        elif not self._folder and time.monotonic() - self._pins_changed_at >= _PIN_GRACE_SECONDS:
            self.serve_unrecorded_pins()

    def serve_unrecorded_pins(self) -> None:
        """It takes no lock, so it works while a write to the history hangs."""
        pins, in_use = self.allocator.pins, {**self.versions}
        named = (
            key
            for key in pins.pinned
            if _is_segment(key) or self._has_own_file(key) or pins.get(key) != pins.get(None)
        )
        owners = {None, *in_use, *named, *self.allocator.models.publishers()} if pins.pinned else ()
        self._unrecorded.update((owner for owner in owners if owner != WILDCARD), in_use)
