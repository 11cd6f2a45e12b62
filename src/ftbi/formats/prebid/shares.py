"""Computes a draw's share (its propensity) and running set, as Prebid Server or Prebid.js drew."""

import json
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...schemas.names import normalize_name
from ...schemas.records import Json
from ...schemas.running_sets import RunningSet, algorithm_name, in_named_order
from ..options import ReadOptions
from ..published import Draw, FloorsFile, ModelGroup
from .events import SERVER

BROWSER_FIELDS = frozenset(("gptSlot", "adUnitCode", "size", "domain", "mediaType"))
SERVER_FIELDS = BROWSER_FIELDS | {
    *("siteDomain", "pubDomain", "bundle", "channel", "country", "deviceType")
}
UNKNOWN_FILE = "its floors file is unknown: none in --published has its modelTimestamp"
MISMATCHED_FILE = (
    "its floors file is unknown: those in --published with its modelTimestamp have no such "
    "modelVersion and modelWeight"
)
AMBIGUOUS_FILES = (
    "its floors file is unknown: several in --published fit it, with different shares; put each "
    "in a folder named for its publisher"
)


def _lowercase_keys(value: Any) -> Json:
    """Prebid Server ignores the case of keys."""
    return {key.lower(): v for key, v in value.items()} if isinstance(value, dict) else {}


def _number(value: Any) -> float | None:
    if value is None:
        return None
    if not math.isfinite(number := float(value)) or number < 0:
        raise ValueError
    return number


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _checksum(group: Json, data: Json) -> int:
    inherited = [group.get(key, data.get(key)) for key in ("currency", "default")]
    rules = [_lowercase_keys(group.get("schema")), group.get("values"), *inherited]
    return zlib.crc32(json.dumps(rules, sort_keys=True).encode())


def _group(group: Json, data: Json) -> ModelGroup:
    weight = _number(group.get("modelweight"))
    return ModelGroup(
        _text(group.get("modelversion")),
        1 if weight is None else weight,
        _number(group.get("modeltimestamp")),
        _number(group.get("skiprate")),
        len(group.get("values") or ()),
        tuple(map(str, _lowercase_keys(group.get("schema")).get("fields") or ())),
        _checksum(group, data),
    )


def parse_floors(content: bytes) -> FloorsFile | None:
    """Returns None if it is not a floors file."""
    try:
        data = _lowercase_keys(json.loads(content, parse_int=float))  # 1 and 1.0 are one floor.
        top = _lowercase_keys(data.get("floors", data))
        data = _lowercase_keys(top.get("data", top))
        groups = tuple(_group(_lowercase_keys(group), data) for group in data["modelgroups"])
        rate, top_rate = (_number(level.get("skiprate")) for level in (data, top))
        return FloorsFile(_number(data.get("modeltimestamp")), rate, groups, top_rate)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None


class _Chance(NamedTuple):
    group: ModelGroup
    weight: float
    runs: float
    """The probability that its floors are not skipped, once it is drawn."""


def _server_chances(file: FloorsFile, draw: Draw) -> list[_Chance]:
    """Prebid Server adds 1 to the weight of the lowest-weight group; on a tie, the first.

    That is because it draws from 0 to the total weight, inclusive. A skipRate of 0 is unset.
    """
    valid_groups = [
        group
        for group in file.groups
        if not 0 < draw.max_rules < group.rules and not 0 < draw.max_fields < len(group.fields)
        if SERVER_FIELDS.issuperset(group.fields)
    ]
    chances = []
    for rank, group in enumerate(sorted(valid_groups, key=lambda group: group.weight)):
        rate = group.skip_rate or file.skip_rate or draw.skip_rate or file.top_skip_rate
        chances.append(_Chance(group, group.weight + (rank == 0), _runs(rate, 101)))
    return chances


def _browser_chances(file: FloorsFile, draw: Draw) -> list[_Chance]:
    return [
        _Chance(group, group.weight, _runs(file.browser_skip_rate(group, draw.skip_rate), 100))
        for group in file.groups
    ]


def _runs(skip_rate: float | None, outcomes: int) -> float:
    return max(100 - skip_rate, 0) / outcomes if skip_rate and skip_rate > 0 else 1


def shows_top_rate(draw: Draw, files: Sequence[FloorsFile]) -> bool:
    """Prebid.js logs the skipRate that applied, which is the page's only if the data has none."""
    groups = (g for file in files if file.skip_rate is None for g in file.groups)
    return any(group.model == draw.model and group.skip_rate is None for group in groups)


class Drawn(NamedTuple):
    share: float
    running: RunningSet


def _running_set(groups: list[tuple[str, ModelGroup]], options: ReadOptions) -> RunningSet:
    """Groups with one name, or one alias, are one algorithm."""
    rules: dict[str, int] = {}
    for name, group in groups:
        rules[name] = (rules.get(name, 0) + group.checksum) % 2**32
    names = in_named_order([*rules], () if options.discovered else options.algorithms)
    return RunningSet(names, tuple(rules[name] for name in names))


def _drawn_from(file: FloorsFile, draw: Draw, options: ReadOptions) -> Drawn | None:
    """Without --skipped-as, the share is among the auctions that were not skipped."""
    by_server, control = draw.drawn_by == SERVER, options.skipped_as
    chances = _server_chances(file, draw) if by_server else _browser_chances(file, draw)

    def is_drawn(group: ModelGroup) -> bool:
        model_timestamp = (
            file.timestamp if by_server or group.timestamp is None else group.timestamp
        )
        same_model = group.model == draw.model and model_timestamp == draw.model_timestamp
        return same_model and draw.weight in (None, group.weight)

    if not any(w * (1 - p if draw.skipped else p) > 0 and is_drawn(g) for g, w, p in chances):
        return None
    spellings: dict[str, str] = {}

    def name_of(model: str) -> str:
        name = algorithm_name(normalize_name(model), options.aliases, options.algorithms)
        return spellings.setdefault(name.lower(), name)

    weights = [(group, weight * runs) for group, weight, runs in chances if weight * runs > 0]
    running = [group for group in file.groups if any(group == each for each, _ in weights)]
    if control and (skipped := sum(weight * (1 - runs) for _, weight, runs in chances)):
        running.insert(0, no_floors := ModelGroup(control, 0, None, None, 0, (), 0))
        weights.append((no_floors, skipped))
    named = [(name_of(group.model), group) for group in running]
    ran = name_of(control if control and draw.skipped else draw.model)
    own = sum(weight for group, weight in weights if name_of(group.model) == ran)
    return Drawn(round(own / sum(w for _, w in weights), 12), _running_set(named, options))


def resolve_draw(draw: Draw, files: Sequence[FloorsFile], options: ReadOptions) -> Drawn | str:
    """Returns how it was drawn, or the reason why that is unknown."""
    found = {drawn for file in files if (drawn := _drawn_from(file, draw, options))}
    if len({(share, frozenset(running.names)) for share, running in found}) != 1:
        return AMBIGUOUS_FILES if found else MISMATCHED_FILE if files else UNKNOWN_FILE
    return min(found)
