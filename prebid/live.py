"""The floors file that each publisher should get now, from results that are still changing."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..connectors.health import log
from ..connectors.history import LATEST, file_name
from ..connectors.standing import NoResultsYet, Standing
from ..connectors.storage import Storage
from ..schemas.errors import InputError, said
from .editions import Edition, History
from .models import Model
from .traffic import Traffic
from .weights import Weights

_LOOK_EVERY, _TIME_BETWEEN = 0.5, 20
"""Looks are so many seconds apart, or so many times the processor's time that the last one took."""
_LONGEST_PAUSE = 3.0
_HAD_RESULTS = f"{LATEST}/had-results"


class Wanted(NamedTuple):
    """`owner` is None for the one file that all publishers with nothing of their own share."""

    owner: str | None
    model: Model
    weights: Weights


class LiveFloors:
    """Only a publisher that the results, the pins, the models or the history know takes up room."""

    def __init__(
        self, results: Standing, models: str, pin: str | None, explore: float | None, folder: str
    ) -> None:
        self.results, self.history, self._storage = results, History(folder), Storage()
        self._had_results = self._storage.read(f"{folder}/{_HAD_RESULTS}") is not None
        self._results_fault, self.waiting = "", ""
        self._read_results()
        self.traffic = Traffic(models, pin, explore, results.settings)
        self._own_files = self.history.file_names()
        self._editions: dict[str | None, Edition] = {}
        self._faults: dict[str | None, str] = {}
        self._surprises: dict[object, str] = {}
        self._locks, self.changes = [threading.Lock() for _ in range(64)], 0
        if self.traffic.models.of(None):
            self.renew(None)
        else:
            self._storage.put(f"{folder}/{LATEST}/writable", b"")
        if self._faults:
            raise InputError(self._faults[None])

    def _read_results(self) -> None:
        try:
            self.results.refresh()
            self._results_fault = self.waiting = ""
        except (InputError, OSError) as error:
            if isinstance(error, NoResultsYet) and not self._had_results:
                self._results_fault, self.waiting = "", str(error)
            else:
                self._results_fault, self.waiting = said(error), ""

    def _follow_results(self) -> None:
        self._read_results()
        self.traffic.settings = self.results.settings
        if self.results.selections and not self._had_results:
            # So that after a restart, results that are missing are not taken for a new test.
            self._storage.put(f"{self.history.folder}/{_HAD_RESULTS}", b"")
            self._had_results = True

    def _try_again(self) -> None:
        for owner in [*self._faults][:100]:
            self.renew(owner)

    def problems(self) -> list[str]:
        found = [f"the results cannot be used: {self._results_fault}"] * bool(self._results_fault)
        found += self.traffic.problems() + sorted({*[*self._faults.values()][:5]})
        return [*found, *self._surprises.values()]

    def _wanted(self, publisher: str | None) -> Wanted | None:
        traffic = self.traffic
        if (model := traffic.models.of(publisher)) is None:
            return None
        edition, selection = (
            self._editions.get(publisher),
            self.results.selections.get(publisher or ""),
        )
        held = edition if self._results_fault or selection else None
        weights = traffic.weights(publisher, model, selection, held)
        if edition or traffic.models.is_folder or publisher is None:
            return Wanted(publisher, model, weights)
        shares = weights == traffic.weights(None, model, None, None)
        own = not shares or file_name(publisher) in self._own_files
        return Wanted(publisher if own else None, model, weights)

    def current(self, publisher: str) -> tuple[Edition | None, list[str | None]]:
        """From memory alone: the last good edition; and its owner, if that is due to `renew`."""
        try:
            wanted = self._wanted(publisher)
        except InputError:
            return self.last_good(publisher), [publisher] * (publisher not in self._faults)
        if wanted is None:
            return None, []
        edition = self._editions.get(owner := wanted.owner)
        if edition and edition.made_from == wanted[1:]:
            return edition, []
        return self.last_good(owner), [owner] * (owner not in self._faults)

    def last_good(self, owner: str | None) -> Edition | None:
        shared = owner is None or file_name(owner) not in self._own_files
        return self._editions.get(owner) or (self._editions.get(None) if shared else None)

    def renew(self, owner: str | None) -> None:
        """This may wait for a disk or a bucket."""
        with self._locks[hash(owner) % len(self._locks)]:
            try:
                self._renew(owner)
                self._faults.pop(owner, None)
            except OSError as error:
                self._faults[owner] = f"a floors file cannot be kept: {said(error)}"
            except InputError as error:
                self._faults[owner] = f"the results cannot be used: {error}"

    def _renew(self, owner: str | None) -> None:
        if owner not in self._editions and (kept := self.history.latest(owner)):
            self._editions[owner] = kept
        last, wanted = self._editions.get(owner), self._wanted(owner)
        if wanted and wanted.owner == owner and not (last and last.made_from == wanted[1:]):
            shared = self._editions.get(None) if owner and not last else None
            after = shared.timestamp if shared else 0
            self._editions[owner] = new = self.history.edition_of(*wanted, last, after)
            self.changes += not last or last.timestamp != new.timestamp

    @contextmanager
    def following(self) -> Iterator[None]:
        """Each has a thread, so that the brake works while a broker or a mount hangs."""
        done, traffic = threading.Event(), self.traffic
        looks = self._follow_results, traffic.refresh_models, traffic.refresh_pins, self._try_again
        for look in (*looks, _Announcer(self.problems)):
            threading.Thread(target=self._repeat, args=(look, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _repeat(self, look: Callable[[], None], done: threading.Event) -> None:
        pause = 0.0
        while not done.wait(pause):
            began = time.thread_time()
            try:
                look()
                self._surprises.pop(look, None)
            except Exception as error:  # A thread that died would leave stale floors, and say ok.
                self._surprises[look] = f"changes are not being followed: {said(error)}"
            took = time.thread_time() - began
            pause = min(max(_LOOK_EVERY, _TIME_BETWEEN * took), _LONGEST_PAUSE)


class _Announcer:
    def __init__(self, problems: Callable[[], list[str]]) -> None:
        self._problems, self._said = problems, list[str]()

    def __call__(self) -> None:
        problems = self._problems()
        for problem in problems:
            if problem not in self._said:
                log.warning("%s; the last good floors are served", problem)
        if self._said and not problems:
            log.info("all is well again")
        self._said = problems
