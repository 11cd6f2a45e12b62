"""The chance with which a model was drawn, by the rule of whichever Prebid drew it."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from ...schemas.records import Json
from .events import SERVER, Draw

BROWSER_FIELDS = frozenset(("gptSlot", "adUnitCode", "size", "domain", "mediaType"))
SERVER_FIELDS = BROWSER_FIELDS | {
    *("siteDomain", "pubDomain", "bundle", "channel", "country", "deviceType")
}
UNKNOWN_FILE = "its floors file is unknown: none in --published has its modelTimestamp"
OTHER_FILE = (
    "its floors file is unknown: those in --published with its modelTimestamp have no such "
    "modelVersion and modelWeight"
)
RIVAL_FILES = (
    "its floors file is unknown: several in --published fit it, with different shares; put each "
    "in a folder named for its publisher"
)


class Group(NamedTuple):
    model: str
    weight: float
    timestamp: float | None
    """Its own, which in Prebid.js hides the file's."""
    skip_rate: float | None
    rules: int
    fields: tuple[str, ...]


class FloorsFile(NamedTuple):
    """What decides a draw, and no more."""

    timestamp: float | None
    skip_rate: float
    groups: tuple[Group, ...]

    @property
    def timestamps(self) -> set[float | None]:
        return {self.timestamp, *(g.timestamp for g in self.groups if g.timestamp is not None)}


class Published(Protocol):
    """The floors files that were in force."""

    def files_for(self, draws: Iterable[Draw]) -> dict[Draw, Sequence[FloorsFile]]:
        """For each, those with its timestamp that its publisher can have fetched."""
        ...

    def newest(self) -> FloorsFile | None:
        """Of those that have two groups or more."""
        ...


def _lowered(value: Any) -> Json:
    """Prebid Server ignores the case of keys."""
    return {key.lower(): v for key, v in value.items()} if isinstance(value, dict) else {}


def _number(value: Any) -> float | None:
    if value is None:
        return None
    if not math.isfinite(number := float(value)) or number < 0:
        raise ValueError
    return number


def _group(group: Json) -> Group:
    weight = _number(group.get("modelweight"))
    return Group(
        str(group.get("modelversion")),
        1 if weight is None else weight,
        _number(group.get("modeltimestamp")),
        _number(group.get("skiprate")),
        len(group.get("values") or ()),
        tuple(map(str, _lowered(group.get("schema")).get("fields") or ())),
    )


def parse_floors(content: bytes) -> FloorsFile | None:
    """None if it is no floors file."""
    try:
        data = _lowered(json.loads(content))
        for wrapper in ("floors", "data"):
            data = _lowered(data.get(wrapper, data))
        groups = tuple(_group(_lowered(group)) for group in data["modelgroups"])
        skip_rate = _number(data.get("skiprate")) or 0
        return FloorsFile(_number(data.get("modeltimestamp")), skip_rate, groups)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None


def _servers_odds(file: FloorsFile, draw: Draw) -> list[tuple[Group, float]]:
    """It draws from 0 to the total, both included, so the first of the lightest gets one more."""
    kept = [
        group
        for group in file.groups
        if not 0 < draw.most_rules < group.rules and not 0 < draw.most_fields < len(group.fields)
        if SERVER_FIELDS.issuperset(group.fields)
    ]
    odds = []
    for rank, group in enumerate(sorted(kept, key=lambda group: group.weight)):
        skip_rate = group.skip_rate or file.skip_rate
        runs = (100 - skip_rate) / 101 if skip_rate else 1
        odds.append((group, (group.weight + (rank == 0)) * runs))
    return odds


def _browsers_odds(file: FloorsFile) -> list[tuple[Group, float]]:
    rates = (file.skip_rate if g.skip_rate is None else g.skip_rate for g in file.groups)
    return [(g, g.weight * (100 - rate)) for g, rate in zip(file.groups, rates, strict=True)]


def _share_in(file: FloorsFile, draw: Draw) -> float | None:
    """Among the auctions that were not skipped, since those are all that is counted."""
    by_server = draw.drawn_by == SERVER
    odds = _servers_odds(file, draw) if by_server else _browsers_odds(file)

    def is_drawn(group: Group) -> bool:
        stamp = file.timestamp if by_server or group.timestamp is None else group.timestamp
        alike = group.model == draw.model and stamp == draw.model_timestamp
        return alike and draw.weight in (None, group.weight)

    if not any(odd > 0 and is_drawn(group) for group, odd in odds):
        return None
    own = sum(odd for group, odd in odds if group.model == draw.model)
    return round(own / sum(max(odd, 0) for _, odd in odds), 12)


def share_of(draw: Draw, files: Sequence[FloorsFile]) -> float | str:
    """Or why it cannot be known."""
    shares = {share for file in files if (share := _share_in(file, draw)) is not None}
    if len(shares) == 1:
        return shares.pop()
    return RIVAL_FILES if shares else OTHER_FILE if files else UNKNOWN_FILE
