"""A stream's floors files, kept current as selections come, files are edited and time passes."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from ..connectors.health import HEALTH, log
from ..schemas.errors import InputError, said
from ..schemas.records import Selection
from .floors import Change, Floors
from .traffic import RECKON_EVERY

_LOOK_EVERY, _TIME_BETWEEN = 0.5, 10
_PART = "floors"


class Keeper:
    """No fault here stops the stream. The files stay as they were, and /healthz says why."""

    def __init__(self, floors: Floors) -> None:
        self._floors, self._models_due = floors, 0.0
        self._without_models: set[str] = set()

    def keep_current(self, selections: Iterable[Selection]) -> None:
        self._publish([Change(selection["publisher"], selection) for selection in selections])

    def _refresh(self) -> bool:
        """Gives whether a pin or a model has changed."""
        traffic, began = self._floors.traffic, time.monotonic()
        before = traffic.pins.pinned, traffic.models.loads
        if began >= self._models_due:
            traffic.refresh_models()
            self._models_due = began + _TIME_BETWEEN * (time.monotonic() - began)
        traffic.refresh_pins()
        return before != (traffic.pins.pinned, traffic.models.loads)

    def _publish(self, changes: list[Change], refresh: bool = True) -> bool:
        traffic, failure = self._floors.traffic, []
        if refresh:
            self._refresh()
        for name in {c.publisher for c in changes if c.selection} - self._without_models:
            if not traffic.models.of(name):
                self._without_models.add(name)
                log.warning("%s has no model in %s", name, traffic.models.path)
        try:
            self._floors.publish(changes)
        except (InputError, OSError) as error:
            failure = [f"a floors file cannot be written: {said(error)}"]
        HEALTH.lagging(_PART, "; ".join(failure + traffic.problems()))
        return not failure

    @contextmanager
    def in_the_background(self, standing: Mapping[str, Selection]) -> Iterator["Noticed"]:
        """For a stream in this process. Tell what it gives of each new selection."""
        noticed, done = Noticed(standing), threading.Event()
        thread = threading.Thread(target=self._follow, args=(noticed, done), daemon=True)
        thread.start()
        try:
            yield noticed
        finally:
            done.set()
            thread.join()

    def _follow(self, noticed: "Noticed", done: threading.Event) -> None:
        changes, all_due, ending = dict[str, Change](), 0.0, False
        pinned = None
        while not ending:
            ending = done.wait(_LOOK_EVERY)
            edited, news = self._refresh(), noticed.take()
            changes |= news
            if pinned != self._floors.traffic.pins.pinned:
                with suppress(OSError):  # The writes below say why.
                    changes = {c.publisher: c for c in self._floors.under_the_brake()} | changes
                    pinned = self._floors.traffic.pins.pinned
            if everything := edited or ending or time.monotonic() >= all_due:
                all_due = time.monotonic() + RECKON_EVERY
            if not self._publish([*(changes if everything else news).values()], refresh=False):
                all_due = 0.0


class Noticed:
    """The selections that the keeper has yet to see."""

    def __init__(self, standing: Mapping[str, Selection]) -> None:
        self._lock, self._new = threading.Lock(), dict(standing)

    def add(self, selections: Iterable[Selection]) -> None:
        with self._lock:
            self._new |= {selection["publisher"]: selection for selection in selections}

    def take(self) -> dict[str, Change]:
        with self._lock:
            new, self._new = self._new, {}
        return {publisher: Change(publisher, selection) for publisher, selection in new.items()}
