"""A user's Prebid floors data, parsed and validated by the rules of Prebid.js and Prebid Server."""

import json
import math
import sys
import time
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from ..connectors.floors_history.segments import digest_of
from ..formats.prebid.shares import BROWSER_FIELDS, SERVER_FIELDS, parse_floors
from ..formats.published import FloorsFile
from ..schemas.errors import InputError
from ..schemas.names import normalize_name
from ..schemas.records import Json
from ..schemas.running_sets import algorithm_name
from ..schemas.settings import MAX_ALGORITHMS, RESERVED_NAMES, Settings
from .weights import Weights, whole_weights

# Prebid Server's defaults. It fetches up to 100 KB, but its cache holds no entry over 64 KiB.
_MAX_BYTES, _MAX_RULES, _MAX_FIELDS = 65_000, 100, 3
# The server ignores the case of keys and Prebid.js does not, so they would read different files.
_CAMEL_CASE = {
    key.lower(): key
    for key in (
        *("modelWeight", "modelTimestamp", "floorsSchemaVersion"),
        *("skipRate", "currency", "default"),
    )
}


def is_floor(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value <= sys.float_info.max


def _setting_errors(fields: Json) -> Iterator[str]:
    for key in fields:
        if (expected := _CAMEL_CASE.get(key.lower(), key)) != key:
            yield f"{key} must be written {expected}"
    for key in ("skipRate", "useFetchDataRate"):
        if type(rate := fields.get(key, 0)) is not int or not 0 <= rate <= 100:
            yield f"{key} must be a whole number from 0 to 100"
    for key in ("currency", "floorProvider", "modelVersion"):
        if not isinstance(fields.get(key, ""), str):
            yield f"{key} must be text, in quotes"
    if not is_floor(fields.get("default", 0)):
        yield "default must be a number, 0 or more"


def _rule_errors(group: Json) -> Iterator[str]:
    name, schema, rules = group["modelVersion"], group.get("schema"), group.get("values")
    schema = schema if isinstance(schema, dict) else {}
    fields, delimiter = schema.get("fields"), schema.get("delimiter", "")
    if not (isinstance(fields, list) and fields and all(isinstance(f, str) for f in fields)):
        yield f"{name} needs schema.fields, a list of names"
    elif not isinstance(delimiter, str):
        yield f"{name}'s schema.delimiter must be text"
    elif not isinstance(rules, dict) or not rules:
        yield f"{name} needs at least one rule in values"
    else:
        for rule, floor in rules.items():
            if floor is not None and not is_floor(floor):  # null is Prebid's "no floor".
                yield f"{name}'s floor for {rule} must be a number, 0 or more"
            if len(rule.split(delimiter or "|")) != len(fields):
                yield f"{name}'s rule {rule} does not have one part for each of schema.fields"


def _validation_errors(data: Json) -> Iterator[str]:
    """Yields what would make Prebid.js or Prebid Server drop all or part of a file."""
    yield from _setting_errors(data)
    for group in data["modelGroups"]:
        yield from _setting_errors(group)
        yield from _rule_errors(group)


def _parse_finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _compact(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _open_object(fields: Json, *without: str) -> bytes:
    """Returns an object's JSON without its closing brace, ready for one more field."""
    text = _compact({key: value for key, value in fields.items() if key not in without})[:-1]
    return text + b"," * (len(text) > 1)


class Model:
    """Valid floors data, serialized once so that rendering a file only fills in a few numbers."""

    def __init__(self, data: Json) -> None:
        groups = data["modelGroups"]
        self.names: tuple[str, ...] = tuple(group["modelVersion"] for group in groups)
        self.keys = tuple(name.lower() for name in self.names)
        self.even_weights = whole_weights((1 / len(groups),) * len(groups))
        head = _open_object(data | {"floorsSchemaVersion": 2}, "modelTimestamp", "modelGroups")
        self._head = head + b'"modelGroups":['
        self._groups = [
            (_open_object(group, "modelWeight", "modelTimestamp"), "modelTimestamp" in group)
            for group in groups
        ]
        largest = self.render((100,) * len(groups), int(time.time()))
        self.warnings = [*_warnings(data, sum(map(len, largest)))]

    def render(self, weights: Weights, timestamp: int) -> tuple[bytes, ...]:
        timestamp_field, parts = b',"modelTimestamp":%d' % timestamp, [self._head]
        # One weight of 0 would make the server drop the whole file.
        active = [(group, w) for group, w in zip(self._groups, weights, strict=True) if w]
        for rank, ((text, has_timestamp), weight) in enumerate(active, 1):
            end = b"," if rank < len(active) else b"]%s}\n" % timestamp_field
            # In Prebid.js a group's own timestamp overrides the file's.
            parts += text, b'"modelWeight":%d%s}%s' % (weight, timestamp_field * has_timestamp, end)
        return tuple(parts)

    def template(self) -> bytes:
        """The model as the history stores it: a floors file with weights 1 and timestamp 0."""
        return b"".join(self.render((1,) * len(self.names), 0))

    @cached_property
    def digest(self) -> str:
        return digest_of(self.template())

    @cached_property
    def parsed(self) -> FloorsFile:
        file = parse_floors(self.template())
        assert file
        return file


def logged_names(
    versions: Iterable[str], settings: Settings, known: tuple[str, ...] = ()
) -> list[str]:
    """The algorithms that a run takes these modelVersions for, spelled as the `known` ones are."""
    spellings = known or settings.algorithms
    return [algorithm_name(normalize_name(name), settings.aliases, spellings) for name in versions]


def _unwrapped(config: Any) -> Any:
    """The data in a page's setConfig, with the outer settings that Prebid also reads there."""
    floors = config.get("floors", config) if isinstance(config, dict) else config
    if not (isinstance(floors, dict) and isinstance(data := floors.get("data"), dict)):
        return floors
    # The outer skipRate is a default, and the outer floorMin an override.
    outer = {key: floors[key] for key in ("skipRate", "floorMin") if key in floors}
    return data | outer | ({"skipRate": data["skipRate"]} if "skipRate" in data else {})


def floors_data(path: str, content: bytes) -> Any:
    """What a file holds, without any wrapper. It is not validated yet."""
    try:
        data = json.loads(content, parse_float=_parse_finite, parse_constant=_parse_finite)
        _compact(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in UTF-8 or UTF-16: {error}") from None
    return _unwrapped(data)


def load_model(path: str, content: bytes, settings: Settings | None) -> Model:
    """`settings` are the results', if there are any yet. Only a split's algorithms can change."""
    data = floors_data(path, content)
    groups = data.get("modelGroups") if isinstance(data, dict) else None
    if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
        raise InputError(
            f"{path} has no list of modelGroups; it must be floors data of schema 2, in camelCase. "
            "ftbi ladder makes that from schema 1"
        )
    versions = [str(group.get("modelVersion") or "(none)") for group in groups]
    found = f"{path} has the modelVersions {', '.join(versions) or '(none)'}"
    algorithms = settings.algorithms if settings and not settings.split else None
    if algorithms and sorted(map(str.lower, versions)) != sorted(map(str.lower, algorithms)):
        needed = f"one group for each of {', '.join(algorithms)}"
        raise InputError(f"{found}; it needs {needed}, and no other")
    if "(none)" in versions or not 2 <= len({*map(str.lower, versions)}) == len(versions):
        raise InputError(f"{found}; a test needs two or more groups, each with a name of its own")
    if len(versions) > MAX_ALGORITHMS:
        raise InputError(f"{path} has more than {MAX_ALGORITHMS} model groups")
    for name in logged_names(versions, settings) if settings else ():
        if settings and name.lower() in RESERVED_NAMES and name not in settings.algorithms:
            raise InputError(f"{found}; {name} is the name of a policy, so rename that group")
    if problem := next(_validation_errors(data), None):
        raise InputError(f"{path}: {problem}")
    return Model(data)


def _warnings(data: Json, published_bytes: int) -> Iterator[str]:
    """Yields likely mistakes, and what only some set-ups accept. Each follows the file's name."""
    groups = data["modelGroups"]
    schemas = [group["schema"]["fields"] for group in groups]
    for size, limit, unit in (
        (published_bytes, _MAX_BYTES, "bytes"),
        (max(len(group["values"]) for group in groups), _MAX_RULES, "rules in a group"),
        (max(map(len, schemas)), _MAX_FIELDS, "schema fields"),
    ):
        if size > limit:
            yield f"has {size:,} {unit}; by default Prebid Server takes {limit:,}"
    if (rate := data.get("useFetchDataRate", 100)) < 100:
        yield f"has useFetchDataRate {rate}, which leaves {100 - rate}% of traffic out of the test"
    if "floorMin" in data or any("floorMin" in group for group in groups):
        yield "has a floorMin, which Prebid.js obeys and Prebid Server takes only from the request"
    if nulls := {rule for g in groups for rule, floor in g["values"].items() if floor is None}:
        yield f"has null, which means no floor at all, in {len(nulls):,} of its rules"
    for field in sorted(set().union(*schemas) - BROWSER_FIELDS):
        browser = "Prebid.js drops the file unless the page defines that field"
        server = "" if field in SERVER_FIELDS else ", and Prebid Server drops the group"
        yield f"has the schema field {field}; {browser}{server}"
