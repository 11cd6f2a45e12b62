"""Rows inside an object that is itself no auction, as APIs and query engines answer."""

import re
from collections.abc import Iterator
from typing import Any

from ...schemas.errors import InputError
from ...schemas.records import Json
from ..column_names import role_of
from ..layout import recognised, record_layout
from ..options import ReadOptions
from ..python_records import flat_record

_LOOKED_AT = 20
_MOST_FACTS = 50
_NAMES_A_FILE = re.compile("(?i)ur[il]|path|file|key|location|^name$")


def _fields(value: Any) -> Json:
    try:
        return dict(flat_record(value)) if isinstance(value, dict) else {}
    except InputError:
        return {}


def _lists_of_rows(fields: Json, options: ReadOptions) -> Iterator[list[Any]]:
    lists = [value for value in fields.values() if isinstance(value, list) and value]
    spelled = ([c.get("name") if isinstance(c, dict) else c for c in each[:1000]] for each in lists)
    headers = [options.header, *(h for h in spelled if all(type(name) is str for name in h))]
    header = next((names for names in headers if recognised(names, options) >= 3), None)
    for items in lists:
        if any(recognised([*_fields(item)], options) >= 3 for item in items[:_LOOKED_AT]):
            yield items
        elif header and isinstance(items[0], list):
            fitting = (isinstance(row, list) and len(row) == len(header) for row in items)
            pairs = zip(items, fitting, strict=True)
            yield [dict(zip(header, row, strict=True)) if fits else row for row, fits in pairs]


def rows_inside(value: Any, options: ReadOptions) -> list[Any] | None:
    """None if it is no wrapper. Its rows take any publisher and currency that it names."""
    if list not in map(type, (fields := _fields(value)).values()):
        return None
    try:
        layout = record_layout(tuple(fields), options)
    except InputError:
        shared = {
            role.name: cell
            for name, cell in fields.items()
            if (role := role_of(name.rpartition(".")[2])) and not role.rank
            if role.name in ("publisher", "currency") and isinstance(cell, str)
        }
        rows = [row for rows in _lists_of_rows(fields, options) for row in rows]
        return [_with(shared, row) for row in rows] if shared and rows else rows or None
    columns = [fields[name] for name in layout.columns]
    if columns and all(
        isinstance(column, list) and len(column) == len(columns[0]) for column in columns
    ):
        return [
            dict(zip(layout.columns, row, strict=True)) for row in zip(*columns, strict=True)
        ] or None
    return None


def describes_an_export(value: Any, options: ReadOptions) -> bool:
    """A few facts, hardly any of them named as ours, and lists only of files or of columns."""
    fields = _fields(value)
    words = {word for name in fields for word in name.split(".")}
    items = [item for each in fields.values() if isinstance(each, list) for item in each]
    return (
        0 < len(fields) <= _MOST_FACTS
        and recognised([*words], options) <= 1
        and all(isinstance(i, str) or any(map(_NAMES_A_FILE.search, _fields(i))) for i in items)
    )


def _with(shared: Json, row: Any) -> Any:
    if not isinstance(row, dict):
        return row
    own = {role.name for role in map(role_of, row) if role and not role.rank}
    return {name: cell for name, cell in shared.items() if name not in own} | row
