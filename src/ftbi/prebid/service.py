"""`ftbi serve`: follows a run's results, and keeps every floors file ready to be served."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from datetime import timedelta

from ..connectors.results.selections import SelectionReader
from ..monitoring.health import log
from ..schemas.errors import InputError
from .allocation import TrafficAllocator
from .history import FloorsHistory
from .pins import WILDCARD
from .publisher import FloorsPublisher
from .refresher import MAX_INTERVAL, Refresher
from .sources import ResultsSource
from .versions import Owner


class SelectionService:
    """With no models there are no floors, and only the results are followed."""

    def __init__(self, reader: SelectionReader) -> None:
        self.results, self._refresher = ResultsSource(reader, had_results=False), Refresher()

    def running(self) -> AbstractContextManager[None]:
        return self._refresher.running([self._refresh_results], MAX_INTERVAL)

    def problems(self) -> list[str]:
        return [*self.results.problems(), *self._refresher.errors.values()]

    def _refresh_results(self) -> None:
        self.results.had_results |= bool(self.results.selections)
        self.results.refresh()


class FloorsService:
    def __init__(
        self,
        reader: SelectionReader,
        models: str,
        pin: str | None,
        explore: float | None,
        published: str,
        holdout: float = 0,
        keep: timedelta | None = None,
    ) -> None:
        """Raises InputError or OSError if the models, the pins or the history cannot be used."""
        history = FloorsHistory(published, keep)
        self.results = ResultsSource(reader, history.had_results())
        self.allocator = TrafficAllocator(models, pin, explore, reader.settings, holdout)
        self.publisher = FloorsPublisher(self.allocator, self.results, history)
        self._logged_problems: list[str] = []
        self._recorded = history.publishers()
        self.publish(may_wait=False)
        if not self.allocator.models.get(None):
            self.publisher.mark(had_results=False)
        elif error := self.publisher.error(None):
            raise InputError(error)

    def publish(self, requested: Iterable[Owner] = (), may_wait: bool = True) -> None:
        """Publishes the changes of all known publishers at once, whichever was requested."""
        allocator, selections = self.allocator, self.results.selections
        named = (*allocator.models.publishers(), *allocator.pins.pinned.keys() - {WILDCARD})
        known = (None, *self.publisher.versions, *self._recorded, *selections, *named)
        self.publisher.publish((*requested, *known), may_wait and not requested)

    def running(self) -> AbstractContextManager[None]:
        tasks = self.refresh_results, self.publish, self.publisher.maintain, self._log_health
        return self.publisher.refreshing(*tasks)

    def refresh_results(self) -> None:
        results = self.results
        results.refresh()
        self.allocator.settings = results.reader.settings
        if results.selections and not results.had_results:
            # So that after a restart, missing results are not mistaken for a new test.
            self.publisher.mark(had_results=True)
            results.had_results = True

    def _log_health(self) -> None:
        problems = self.publisher.problems()
        for problem in problems:
            if problem not in self._logged_problems:
                log.warning("%s; the last good floors are served", problem)
        if self._logged_problems and not problems:
            log.info("healthy again")
        self._logged_problems = problems
