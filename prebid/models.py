"""A user's Prebid floors data, read and held to the rules of Prebid.js and Prebid Server."""

import json
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

from ..formats.analytics.shares import BROWSER_FIELDS, SERVER_FIELDS
from ..schemas.errors import InputError
from ..schemas.records import Json
from .weights import Weights, whole_weights

MOST_MODEL_BYTES = 64 << 20
# Prebid Server's defaults. It fetches up to 100 KB, but its cache holds no entry over 64 KiB.
_MOST_BYTES, _MOST_RULES, _MOST_FIELDS = 65_000, 100, 3
# The server ignores the case of keys and Prebid.js does not, so they would read different files.
_CAMEL_CASE = {
    key.lower(): key
    for key in (
        *("modelWeight", "modelTimestamp", "floorsSchemaVersion"),
        *("skipRate", "currency", "default"),
    )
}


def _is_floor(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value <= sys.float_info.max


def _setting_faults(holder: Json) -> Iterator[str]:
    for key in holder:
        if (proper := _CAMEL_CASE.get(key.lower(), key)) != key:
            yield f"{key} must be written {proper}"
    for key in ("skipRate", "useFetchDataRate"):
        if type(rate := holder.get(key, 0)) is not int or not 0 <= rate <= 100:
            yield f"{key} must be a whole number from 0 to 100"
    for key in ("currency", "floorProvider", "modelVersion"):
        if not isinstance(holder.get(key, ""), str):
            yield f"{key} must be text, in quotes"
    if not _is_floor(holder.get("default", 0)):
        yield "default must be a number, 0 or more"


def _rule_faults(group: Json) -> Iterator[str]:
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
            if floor is not None and not _is_floor(floor):  # null is Prebid's "no floor".
                yield f"{name}'s floor for {rule} must be a number, 0 or more"
            if len(rule.split(delimiter or "|")) != len(fields):
                yield f"{name}'s rule {rule} does not have one part for each of schema.fields"


def _faults(data: Json) -> Iterator[str]:
    """What would make Prebid.js or Prebid Server drop a file, or part of one."""
    yield from _setting_faults(data)
    for group in data["modelGroups"]:
        yield from _setting_faults(group)
        yield from _rule_faults(group)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _compact(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _left_open(holder: Json, *without: str) -> bytes:
    """Its JSON up to where one more field can go."""
    text = _compact({key: value for key, value in holder.items() if key not in without})[:-1]
    return text + b"," * (len(text) > 1)


class Model:
    """Sound floors data, laid out so that a file is made by filling in a few numbers."""

    def __init__(self, data: Json) -> None:
        groups = data["modelGroups"]
        self.names: tuple[str, ...] = tuple(group["modelVersion"] for group in groups)
        self.keys = tuple(name.lower() for name in self.names)
        self.even = whole_weights((1 / len(groups),) * len(groups))
        head = _left_open(data | {"floorsSchemaVersion": 2}, "modelTimestamp", "modelGroups")
        self._head = head + b'"modelGroups":['
        self._groups = [
            (_left_open(group, "modelWeight", "modelTimestamp"), "modelTimestamp" in group)
            for group in groups
        ]
        largest = self.parts((100,) * len(groups), int(time.time()))
        self.warnings = [*_warnings(data, sum(map(len, largest)))]

    def parts(self, weights: Weights, timestamp: int) -> tuple[bytes, ...]:
        stamp, parts = b',"modelTimestamp":%d' % timestamp, [self._head]
        # One weight of 0 would make the server drop the whole file.
        drawn = [(group, w) for group, w in zip(self._groups, weights, strict=True) if w]
        for rank, ((text, has_stamp), weight) in enumerate(drawn, 1):
            end = b"," if rank < len(drawn) else b"]%s}\n" % stamp
            # In Prebid.js a group's own timestamp hides the file's.
            parts += text, b'"modelWeight":%d%s}%s' % (weight, stamp * has_stamp, end)
        return tuple(parts)


def load_model(path: str, content: bytes, algorithms: tuple[str, ...] | None) -> Model:
    """It must have one sound model group for each algorithm, if those are known yet."""
    try:
        data = json.loads(content, parse_float=_finite, parse_constant=_finite)
        _compact(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in UTF-8 or UTF-16: {error}") from None
    for wrapper in ("floors", "data"):  # As it stands in a page's setConfig.
        data = data[wrapper] if isinstance(data, dict) and wrapper in data else data
    groups = data.get("modelGroups") if isinstance(data, dict) else None
    if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
        raise InputError(
            f"{path} has no list of modelGroups; it must be floors data of schema 2, in camelCase"
        )
    versions = [str(group.get("modelVersion") or "(none)") for group in groups]
    found = f"{path} has the modelVersions {', '.join(versions) or '(none)'}"
    if algorithms and sorted(map(str.lower, versions)) != sorted(map(str.lower, algorithms)):
        needed = f"one group for each of {', '.join(algorithms)}"
        raise InputError(f"{found}; it needs {needed}, and no other")
    if "(none)" in versions or not 2 <= len({*map(str.lower, versions)}) == len(versions):
        raise InputError(f"{found}; a test needs two or more groups, each with a name of its own")
    if fault := next(_faults(data), None):
        raise InputError(f"{path}: {fault}")
    return Model(data)


def _warnings(data: Json, published_bytes: int) -> Iterator[str]:
    """What only some set-ups of Prebid take, or may be a slip. Each follows the file's name."""
    groups = data["modelGroups"]
    schemas = [group["schema"]["fields"] for group in groups]
    for size, most, what in (
        (published_bytes, _MOST_BYTES, "bytes"),
        (max(len(group["values"]) for group in groups), _MOST_RULES, "rules in a group"),
        (max(map(len, schemas)), _MOST_FIELDS, "schema fields"),
    ):
        if size > most:
            yield f"has {size:,} {what}; by default Prebid Server takes {most:,}"
    if (rate := data.get("useFetchDataRate", 100)) < 100:
        yield f"has useFetchDataRate {rate}, which leaves {100 - rate}% of traffic out of the test"
    if nulls := sum(floor is None for group in groups for floor in group["values"].values()):
        yield f"has null, which means no floor at all, in {nulls:,} of its rules"
    for field in sorted(set().union(*schemas) - BROWSER_FIELDS):
        browser = "Prebid.js drops the file unless the page defines that field"
        server = "" if field in SERVER_FIELDS else ", and Prebid Server drops the group"
        yield f"has the schema field {field}; {browser}{server}"
