"""`ftbi serve`: follows a run's results, and publishes each floors file when it is requested."""

from contextlib import AbstractContextManager

from ..connectors.results.selections import SelectionReader
from ..monitoring.health import log
from ..schemas.errors import InputError
from .allocation import TrafficAllocator
from .history import FloorsHistory
from .publisher import FloorsPublisher
from .refresher import MAX_INTERVAL, Refresher
from .sources import ResultsSource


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
    ) -> None:
        """Raises InputError or OSError if the models, the pins or the history cannot be used."""
        self._history = history = FloorsHistory(published)
        self.results = ResultsSource(reader, history.had_results())
        self.allocator = TrafficAllocator(models, pin, explore, reader.settings)
        self.publisher = FloorsPublisher(self.allocator, self.results, history)
        self._logged_problems: list[str] = []
        if not self.allocator.models.get(None):
            history.check_writable()
        elif error := self.publisher.publish(None):
            raise InputError(error)

    def running(self) -> AbstractContextManager[None]:
        publisher = self.publisher
        return publisher.refreshing(self._refresh_results, publisher.retry_failed, self._log_health)

    def _refresh_results(self) -> None:
        results = self.results
        results.refresh()
        self.allocator.settings = results.reader.settings
        if results.selections and not results.had_results:
            # So that after a restart, missing results are not mistaken for a new test.
            self._history.mark_had_results()
            results.had_results = True

    def _log_health(self) -> None:
        problems = self.publisher.problems()
        for problem in problems:
            if problem not in self._logged_problems:
                log.warning("%s; the last good floors are served", problem)
        if self._logged_problems and not problems:
            log.info("healthy again")
        self._logged_problems = problems
