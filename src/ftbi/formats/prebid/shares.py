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
        for wrapper in ("floors", "data"):
            data = _lowercase_keys(data.get(wrapper, data))
        groups = tuple(_group(_lowercase_keys(group), data) for group in data["modelgroups"])
        skip_rate = _number(data.get("skiprate")) or 0
        return FloorsFile(_number(data.get("modeltimestamp")), skip_rate, groups)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None


def _server_weights(file: FloorsFile, draw: Draw) -> list[tuple[ModelGroup, float]]:
    """Prebid Server adds 1 to the weight of the lowest-weight group; on a tie, the first.

    That is because it draws from 0 to the total weight, inclusive.
    """
    valid_groups = [
        group
        for group in file.groups
        if not 0 < draw.max_rules < group.rules and not 0 < draw.max_fields < len(group.fields)
        if SERVER_FIELDS.issuperset(group.fields)
    ]
    weights = []
    for rank, group in enumerate(sorted(valid_groups, key=lambda group: group.weight)):
        skip_rate = group.skip_rate or file.skip_rate
        run_probability = (100 - skip_rate) / 101 if skip_rate else 1
        weights.append((group, (group.weight + (rank == 0)) * run_probability))
    return weights


def _browser_weights(file: FloorsFile) -> list[tuple[ModelGroup, float]]:
    rates = (file.skip_rate if g.skip_rate is None else g.skip_rate for g in file.groups)
    return [(g, g.weight * (100 - rate)) for g, rate in zip(file.groups, rates, strict=True)]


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
    """The share is among auctions that were not skipped, since only those are counted."""
    by_server = draw.drawn_by == SERVER
    weights = _server_weights(file, draw) if by_server else _browser_weights(file)

    def is_drawn(group: ModelGroup) -> bool:
        model_timestamp = (
            file.timestamp if by_server or group.timestamp is None else group.timestamp
        )
        same_model = group.model == draw.model and model_timestamp == draw.model_timestamp
        return same_model and draw.weight in (None, group.weight)

    if not any(effective > 0 and is_drawn(group) for group, effective in weights):
        return None
    spellings: dict[str, str] = {}

    def name_of(model: str) -> str:
        name = algorithm_name(normalize_name(model), options.aliases, options.algorithms)
        return spellings.setdefault(name.lower(), name)

    running = [group for group, effective in weights if effective > 0]
    named = [(name_of(group.model), group) for group in file.groups if group in running]
    own = sum(max(w, 0) for group, w in weights if name_of(group.model) == name_of(draw.model))
    share = round(own / sum(max(effective, 0) for _, effective in weights), 12)
    return Drawn(share, _running_set(named, options))


def resolve_draw(draw: Draw, files: Sequence[FloorsFile], options: ReadOptions) -> Drawn | str:
    """Returns how it was drawn, or the reason why that is unknown."""
    found = {drawn for file in files if (drawn := _drawn_from(file, draw, options))}
    if len({(share, frozenset(running.names)) for share, running in found}) != 1:
        return AMBIGUOUS_FILES if found else MISMATCHED_FILE if files else UNKNOWN_FILE
    return min(found)
