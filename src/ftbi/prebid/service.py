"""`ftbi serve`: follows a run's results, and keeps every floors file ready to be served."""

import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from datetime import timedelta

from ..connectors.results.selections import SelectionReader
from ..monitoring.logs import log
from ..schemas.errors import InputError
from .allocation import TrafficAllocator
from .history import FloorsHistory
from .pins import WILDCARD
from .publisher import FloorsPublisher
from .refresher import MAX_INTERVAL, Refresher
from .sources import ResultsSource
from .versions import Owner


class _ProblemLog:
    """A task that logs each problem when it begins, whatever its numbers do afterwards."""

    def __init__(self, problems: Callable[[], list[str]], ending: str = "") -> None:
        self._problems, self._ending, self._logged = problems, ending, set[str]()

    def __call__(self) -> None:
        problems = {re.sub(r"[\d,.]+", "", problem): problem for problem in self._problems()}
        for pattern, problem in problems.items():
            if pattern not in self._logged:
                log.warning("%s%s", problem, self._ending)
        if self._logged and not problems:
            log.info("healthy again")
        self._logged = {*problems}


class SelectionService:
    """With no models there are no floors, and only the results are followed."""

    def __init__(self, reader: SelectionReader) -> None:
        self.results, self._refresher = ResultsSource(reader, had_results=False), Refresher()

    def running(self) -> AbstractContextManager[None]:
        return self._refresher.running(
            [self._refresh_results, _ProblemLog(self.problems)], MAX_INTERVAL
        )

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
        """Raises InputError or OSError if there is nothing to serve."""
        history = FloorsHistory(published, keep)
        try:
            had_results = self._is_marked = history.had_results()
        except (InputError, OSError):  # It may have had some. The publisher reports the error.
            had_results, self._is_marked = True, False
        self.results = ResultsSource(reader, had_results)
        self.allocator = TrafficAllocator(models, pin, explore, reader.settings, holdout, history)
        self.publisher = FloorsPublisher(self.allocator, self.results, history)
        self._problem_log = _ProblemLog(
            self.publisher.problems, "; the last good floors are served"
        )
        if error := self.publish(may_wait=False):
            self.publisher.serve_unrecorded_pins()
            if not self.publisher.has_versions:
                raise InputError(error)

    def publish(self, requested: Iterable[Owner] = (), may_wait: bool = True) -> str | None:
        """Publishes the changes of all known publishers at once, whichever was requested."""
        allocator, selections = self.allocator, self.results.selections
        named = (*allocator.models.publishers(), *allocator.pins.pinned.keys() - {WILDCARD})
        known = (None, *self.publisher.versions, *selections, *named)
        return self.publisher.publish((*requested, *known), may_wait and not requested)

    def running(self) -> AbstractContextManager[None]:
        tasks = self.refresh_results, self.publish, self.publisher.maintain, self._problem_log
        return self.publisher.refreshing(*tasks)

    def refresh_results(self) -> None:
        results = self.results
        results.refresh()
        self.allocator.settings = results.reader.settings
        if results.selections and not self._is_marked:
            results.had_results = True
            # So that after a restart, missing results are not mistaken for a new test.
            self.publisher.mark_had_results()
            self._is_marked = True
