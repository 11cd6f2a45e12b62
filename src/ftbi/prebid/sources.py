"""Where a FloorsPublisher gets each publisher's selection."""

from collections.abc import Collection, Mapping
from typing import Protocol

from ..connectors.results.selections import NoResultsYet, SelectionReader
from ..schemas.errors import InputError, error_message
from ..schemas.records import Selection


class SelectionSource(Protocol):
    @property
    def selections(self) -> Mapping[str, Selection]: ...

    def is_new(self, publisher: str | None) -> bool:
        """Whether a publisher with no selection is known to have none, and so gets an even split.

        If not, its selection may only be missing from this source, and it keeps its weights.
        """
        ...

    def problems(self) -> list[str]: ...


class InMemorySource:
    """Selections that the caller supplies. They may cover only some of the publishers."""

    def __init__(self, selections: Mapping[str, Selection], new: Collection[str] = ()) -> None:
        self.selections, self._new = dict(selections), new

    def is_new(self, publisher: str | None) -> bool:
        return publisher in self._new

    def problems(self) -> list[str]:
        return []


class ResultsSource:
    """A run's results, which may be changing or may not exist yet."""

    def __init__(self, reader: SelectionReader, had_results: bool) -> None:
        """Once there have been results, missing results are an error and not a new test."""
        self.reader, self.had_results = reader, had_results
        self.waiting_for = ""
        """While a new test has no results, a message that says so."""
        self._error = ""
        self.refresh()

    @property
    def selections(self) -> Mapping[str, Selection]:
        return self.reader.selections

    def is_new(self, publisher: str | None) -> bool:
        return not self._error

    def problems(self) -> list[str]:
        unusable = [f"the results cannot be used: {error}"] if (error := self._error) else []
        return [*unusable, *self.reader.problems()]

    def refresh(self) -> None:
        try:
            self.reader.refresh()
            self._error = self.waiting_for = ""
        except (InputError, OSError) as error:
            if isinstance(error, NoResultsYet) and not self.had_results:
                self._error, self.waiting_for = "", str(error)
            else:
                self._error, self.waiting_for = error_message(error), ""
