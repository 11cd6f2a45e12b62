"""A user's Prebid floors data, read and held to the rules of Prebid.js and Prebid Server."""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..schemas.errors import InputError
from ..schemas.records import Record

_MOST_MODEL_BYTES = 64 << 20
# Prebid Server's defaults.
_MOST_BYTES, _MOST_RULES, _MOST_FIELDS = 100 * 1024, 100, 3
_BROWSER_FIELDS = {"gptSlot", "adUnitCode", "size", "domain", "mediaType"}
_SERVER_FIELDS = _BROWSER_FIELDS | {
    *("siteDomain", "pubDomain", "bundle", "channel", "country", "deviceType")
}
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


def _setting_faults(holder: Record) -> Iterator[str]:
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


def _rule_faults(group: Record) -> Iterator[str]:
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


def _faults(data: Record) -> Iterator[str]:
    """What would make Prebid.js or Prebid Server drop a file, or part of one."""
    yield from _setting_faults(data)
    for group in data["modelGroups"]:
        yield from _setting_faults(group)
        yield from _rule_faults(group)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _parse(path: Path) -> Any:
    if path.stat().st_size > _MOST_MODEL_BYTES:
        raise InputError(f"{path} is larger than {_MOST_MODEL_BYTES >> 20} MiB")
    try:
        return json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in UTF-8 or UTF-16: {error}") from None


def load_model(path: Path, algorithms: tuple[str, ...]) -> Record:
    """The bare data object, with one sound model group for each algorithm."""
    data = _parse(path)
    for wrapper in ("floors", "data"):  # As it stands in a page's setConfig.
        data = data[wrapper] if isinstance(data, dict) and wrapper in data else data
    groups = data.get("modelGroups") if isinstance(data, dict) else None
    if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
        raise InputError(
            f"{path} has no list of modelGroups; it must be floors data of schema 2, in camelCase"
        )
    versions = [str(group.get("modelVersion", "(none)")) for group in groups]
    if sorted(map(str.lower, versions)) != sorted(map(str.lower, algorithms)):
        raise InputError(
            f"{path} has the modelVersions {', '.join(versions) or '(none)'}; it needs one group "
            f"for each of {', '.join(algorithms)}, and no other"
        )
    if fault := next(_faults(data), None):
        raise InputError(f"{path}: {fault}")
    return data


def model_warnings(data: Record, published_bytes: int) -> Iterator[str]:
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
    if nulls := sum(floor is None for group in groups for floor in group["values"].values()):
        yield f"has null, which means no floor at all, in {nulls:,} of its rules"
    for field in sorted(set().union(*schemas) - _BROWSER_FIELDS):
        browser = "Prebid.js drops the file unless the page defines that field"
        server = "" if field in _SERVER_FIELDS else ", and Prebid Server drops the group"
        yield f"has the schema field {field}; {browser}{server}"
