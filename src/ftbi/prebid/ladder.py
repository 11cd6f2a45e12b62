"""`ftbi ladder`: turns today's floors into a models file with scaled copies of them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

from ..schemas.errors import InputError
from ..schemas.records import Json
from .models import floors_data, is_floor, load_model

_DECIMALS = 4
"""Prebid.js sends no more to a bidder."""
_OF_A_GROUP = ("schema", "values", "default")
_REPLACED = ("modelGroups", "modelVersion", "modelWeight", "modelTimestamp", "floorsSchemaVersion")


class Ladder(NamedTuple):
    content: bytes
    names: tuple[str, ...]
    warnings: list[str]


def step_name(scale: float) -> str:
    return f"x{Decimal(repr(scale)).normalize():f}"


@dataclass(frozen=True)
class Limits:
    """For the scaled floors. Today's own are never changed."""

    least: float | None = None
    most: float | None = None

    def clamp(self, floor: float) -> float:
        return min(max(floor, self.least or 0), self.most or float("inf"))

    def scaled(self, floor: Any, scale: float) -> Any:
        """null and 0 mean that a rule has no floor, and it keeps none."""
        if scale == 1 or not (is_floor(floor) and floor):
            return floor
        return self.clamp(max(round(floor * scale, _DECIMALS), 10**-_DECIMALS))


def _without(fields: Json, names: Sequence[str]) -> Json:
    return {name: value for name, value in fields.items() if name not in names}


def _todays_group(path: str, data: Json, warnings: list[str]) -> Json:
    groups = data.get("modelGroups")
    if (
        data.get("floorsSchemaVersion") != 2
        and (data.keys() & {"values", "default"})
        and ("values" in data or not groups)
    ):
        warnings += ["has modelGroups, which schema version 1 ignores"] * bool(groups)
        return {name: data[name] for name in _OF_A_GROUP if name in data}
    if not (isinstance(groups, list) and groups and all(isinstance(g, dict) for g in groups)):
        raise InputError(
            f"{path} is not Prebid's floors data: it needs schema and values, or a list of "
            "modelGroups, in camelCase"
        )
    if "default" in data:
        warnings.append(
            "has a default outside its groups, which Prebid.js ignores; it was left out"
        )
    if own := [group for group in groups if group.get("modelVersion") == step_name(1)]:
        return own[0]
    heaviest = max(groups, key=lambda g: w if is_floor(w := g.get("modelWeight")) else 0)
    if len(groups) > 1:
        warnings.append(
            f"has {len(groups)} model groups. Only {heaviest.get('modelVersion', 'one')}, which "
            "has the most weight, was scaled; to scale another, remove the rest from the file"
        )
    return heaviest


def _with_a_rule(group: Json) -> Json:
    """Older versions of Prebid drop a group that has only a default."""
    schema = group.get("schema") or {"fields": ["mediaType"]}
    if group.get("values") or "default" not in group or not isinstance(schema, dict):
        return group
    fields, delimiter = schema.get("fields"), schema.get("delimiter") or "|"
    if not (isinstance(fields, list) and isinstance(delimiter, str)):
        return group
    return group | {
        "schema": schema,
        "values": {delimiter.join("*" * len(fields)): group["default"]},
    }


def _step(group: Json, scale: float, limits: Limits) -> Json:
    step = {"modelVersion": step_name(scale), "modelWeight": 1, **_without(group, _REPLACED)}
    if isinstance(rules := group.get("values"), dict):
        step["values"] = {rule: limits.scaled(floor, scale) for rule, floor in rules.items()}
    return step | (
        {"default": limits.scaled(group["default"], scale)} if "default" in group else {}
    )


def _collapses(
    floors: Sequence[float], scales: Sequence[float], limits: Limits, floor_min: float
) -> Iterator[str]:
    def cause(floor: float, lower: float, higher: float) -> str | None:
        low, high = limits.scaled(floor, lower), limits.scaled(floor, higher)
        if max(low, floor_min) != max(high, floor_min):
            return None
        if low != high:
            return "floorMin"
        if limits.most and floor * higher > limits.most:
            return "--max"
        return "--min" if limits.least and floor * lower < limits.least else "rounding"

    for steps in pairwise(sorted(scales)):
        if causes := [*filter(None, (cause(floor, *steps) for floor in floors))]:
            where = f"{len(causes):,} of the {len(floors):,} floors"
            yield (
                f"{' and '.join(map(step_name, steps))} collapse into one for "
                f"{'every floor' if len(causes) == len(floors) else where}, because of "
                + " and ".join(dict.fromkeys(causes))
            )


def removed_steps(path: str, replaced: bytes | None, ladder: Ladder) -> list[str]:
    """The groups of the models file that the ladder replaces, which it does not have."""
    try:
        names = load_model(path, replaced, None).names if replaced else ()
    except InputError:
        return []
    return [name for name in names if name not in ladder.names]


def make_ladder(path: str, content: bytes, scales: Sequence[float], limits: Limits) -> Ladder:
    data, notes = floors_data(path, content), list[str]()
    today = _with_a_rule(_todays_group(path, data if isinstance(data, dict) else {}, notes))
    if len(scales := [*dict.fromkeys((1, *scales))]) < 2:
        raise InputError("--scale needs a number other than 1, as in --scale 0.5,2,4")
    groups = [_step(today, scale, limits) for scale in scales]
    models = {"floorsSchemaVersion": 2, **_without(data, _OF_A_GROUP + _REPLACED)}
    written = json.dumps(models | {"modelGroups": groups}, indent=2).encode() + b"\n"
    model = load_model(path, written, None)

    if not (floors := [*filter(None, (*today["values"].values(), today.get("default")))]):
        raise InputError(f"{path} has no floor above 0, so there is nothing to scale")
    warnings = [f"{path} {note}" for note in notes]
    if outside := sum(limits.clamp(floor) != floor for floor in floors):
        warnings.append(
            f"x1 is today's floors, so {outside:,} of its own stay outside --min or --max. For "
            "those rules, a higher step can have a lower floor"
        )
    floor_mins = [fields.get("floorMin") or 0 for fields in (data, today)]
    if not all(map(is_floor, floor_mins)):
        raise InputError(f"{path}: floorMin must be a number, 0 or more")
    warnings += _collapses(floors, scales, limits, max(floor_mins))
    return Ladder(written, model.names, warnings + [f"the ladder {w}" for w in model.warnings])
