"""Extracts rows from a wrapper object, such as the response of an API or a query engine."""

import re
from collections.abc import Iterator
from typing import Any

from ....schemas.errors import InputError
from ....schemas.records import Json
from ...column_names import role_of
from ...layout import count_roles, record_layout
from ...options import ReadOptions
from ...python_records import flatten_record

_SAMPLE_ITEMS = 20
_MAX_METADATA_FIELDS = 50
_FILE_FIELD = re.compile("(?i)ur[il]|path|file|key|location|^name$")


def _fields(value: Any) -> Json:
    try:
        return dict(flatten_record(value)) if isinstance(value, dict) else {}
    except InputError:
        return {}


def _lists_of_rows(fields: Json, options: ReadOptions) -> Iterator[list[Any]]:
    lists = [value for value in fields.values() if isinstance(value, list) and value]
    name_lists = (
        [c.get("name") if isinstance(c, dict) else c for c in each[:1000]] for each in lists
    )
    headers = [options.header, *(h for h in name_lists if all(type(name) is str for name in h))]
    header = next((names for names in headers if count_roles(names, options) >= 3), None)
    for items in lists:
        if any(count_roles([*_fields(item)], options) >= 3 for item in items[:_SAMPLE_ITEMS]):
            yield items
        elif header and isinstance(items[0], list):
            matches = (isinstance(row, list) and len(row) == len(header) for row in items)
            pairs = zip(items, matches, strict=True)
            yield [dict(zip(header, row, strict=True)) if fits else row for row, fits in pairs]


def unwrap_rows(value: Any, options: ReadOptions) -> list[Any] | None:
    """Returns None if it is not a wrapper. Rows inherit the wrapper's publisher and currency."""
    if list not in map(type, (fields := _fields(value)).values()):
        return None
    try:
        layout = record_layout(tuple(fields), options)
    except InputError:
        shared = {
            role.name: field
            for name, field in fields.items()
            if (role := role_of(name.rpartition(".")[2])) and not role.rank
            if role.name in ("publisher", "currency") and isinstance(field, str)
        }
        rows = [row for rows in _lists_of_rows(fields, options) for row in rows]
        return (
            [_with_shared_fields(shared, row) for row in rows] if shared and rows else rows or None
        )
    columns = [fields[name] for name in layout.columns]
    if columns and all(
        isinstance(column, list) and len(column) == len(columns[0]) for column in columns
    ):
        return [
            dict(zip(layout.columns, row, strict=True)) for row in zip(*columns, strict=True)
        ] or None
    return None


def is_export_metadata(value: Any, options: ReadOptions) -> bool:
    """Whether it is export metadata: few fields, at most one recognised, and no lists of rows."""
    fields = _fields(value)
    words = {word for name in fields for word in name.split(".")}
    items = [item for each in fields.values() if isinstance(each, list) for item in each]
    return (
        0 < len(fields) <= _MAX_METADATA_FIELDS
        and count_roles([*words], options) <= 1
        and all(isinstance(i, str) or any(map(_FILE_FIELD.search, _fields(i))) for i in items)
    )


def _with_shared_fields(shared: Json, row: Any) -> Any:
    if not isinstance(row, dict):
        return row
    own = {role.name for role in map(role_of, row) if role and not role.rank}
    return {name: field for name, field in shared.items() if name not in own} | row
