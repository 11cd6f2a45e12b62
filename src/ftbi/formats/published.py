"""The interface to the published floors files, from which a Prebid log's shares are computed."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from ..schemas.running_sets import algorithm_name
from ..schemas.settings import Aliases


class Draw(NamedTuple):
    """Everything that determines the probability with which an auction's model was drawn."""

    drawn_by: str
    publisher: str | None
    model: str
    weight: float | None
    model_timestamp: float | None
    skipped: bool = False
    skip_rate: float | None = None
    """As it was logged. It applies to the groups for which the floors data gives none."""
    max_rules: int = 0
    max_fields: int = 0
    """Prebid Server drops a group that exceeds its account's limits. 0 means no limit."""
    segment: tuple[str, ...] | None = None
    """The values of the segment whose file it probably fetched."""


class ModelGroup(NamedTuple):
    model: str
    weight: float
    timestamp: float | None
    """The group's own timestamp, which overrides the file's in Prebid.js."""
    skip_rate: float | None
    rules: int
    fields: tuple[str, ...]
    checksum: int
    """Of all that decides its floors."""


class FloorsFile(NamedTuple):
    """The parts of a floors file that affect the draw."""

    timestamp: float | None
    skip_rate: float | None
    groups: tuple[ModelGroup, ...]
    top_skip_rate: float | None = None
    """That of the configuration around the data, if the file has one."""

    @property
    def timestamps(self) -> set[float | None]:
        return {self.timestamp, *(g.timestamp for g in self.groups if g.timestamp is not None)}

    def algorithms(self, aliases: Aliases) -> tuple[str, ...]:
        return tuple(dict.fromkeys(algorithm_name(group.model, aliases) for group in self.groups))

    def browser_skip_rate(self, group: ModelGroup, page_rate: float | None = None) -> float | None:
        """Prebid.js takes the first that is set, even if it is 0."""
        levels = group.skip_rate, self.skip_rate, page_rate, self.top_skip_rate
        return next((level for level in levels if level is not None), None)


class FloorsLookup(Protocol):
    """The floors files that were in force."""

    def files_for(self, draws: Iterable[Draw]) -> dict[Draw, Sequence[FloorsFile]]:
        """Returns, for each draw, the files with its timestamp that its publisher could fetch."""
        ...

    def in_force(self, key: str, start: int, end: int) -> list[tuple[int, FloorsFile]]:
        """Returns its files between these times, in order, each with the time when it began."""
        ...

    def newest(self) -> FloorsFile | None:
        """Returns the newest file that has at least two model groups."""
        ...
