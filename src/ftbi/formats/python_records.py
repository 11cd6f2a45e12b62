"""Converts Python records to blocks one at a time: the slow path, which accepts anything."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import Any, cast

import numpy as np
import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.records import Rejection
from .block import MAX_NESTING, Block
from .column_names import MAX_NAME_LENGTH
from .layout import MAX_UNKNOWN, Layout, as_reason, record_layout
from .options import ReadOptions
from .values.arrays import value_to_text
from .values.names import TOO_LONG

TOO_DEEP = f"nested more than {MAX_NESTING} deep"
_MIN_RECORDS_TO_WARN = 20
_ALWAYS_OMITTED = "Many consecutive records have no {} field. If it has another name, give --column"


class Number(str):
    """A number's literal text, for formats that distinguish numbers from strings."""


def _to_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas' null values.
        return None
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp.
        with suppress(OverflowError):
            return value.to_utc_datetime(has_tz=True, allow_lossy_conversion=True).isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    if isinstance(value, bytes):
        return value_to_text(value)
    try:
        return str(value)
    except (ValueError, RecursionError):  # Python refuses to format a huge integer.
        return TOO_LONG


def as_dict(record: Any, depth: int = 1) -> Any:
    """A named tuple or a `beam.Row` as a dict, with any rows in it. Anything else is unchanged."""
    if not hasattr(record, "_asdict") or depth > MAX_NESTING:
        return record
    return {name: as_dict(value, depth + 1) for name, value in record._asdict().items()}


def json_value(value: Any, depth: int = 0) -> object:
    """The nearest value that JSON can hold. Whatever it has no type for becomes text."""
    value = value.item() if isinstance(value, np.bool_ | np.integer | np.floating) else value
    if isinstance(value := as_dict(value), Mapping | list | tuple):
        if depth > MAX_NESTING:
            return TOO_DEEP
        if isinstance(value, Mapping):
            return {_to_text(n): json_value(inner, depth + 1) for n, inner in value.items()}
        return [json_value(inner, depth + 1) for inner in value]
    is_number = (isinstance(value, float) and math.isfinite(value)) or (
        isinstance(value, int) and abs(value) < 2**64
    )
    return value if is_number else _to_text(value)


def _name_to_text(value: Any) -> str | None:
    return None if isinstance(value, float | np.floating) and value != value else _to_text(value)


def _number_to_text(value: Any) -> str | None:
    """Formats a typed number without a decimal mark, so that no locale can misread it."""
    text = repr(value) if isinstance(value, bytes) else _to_text(value)
    if text and "." in text and isinstance(value, Number | float | Decimal | np.floating):
        mantissa, _, exponent = text.lower().partition("e")
        integer, _, fraction = mantissa.partition(".")
        if len(exponent) < 6:
            return f"{integer}{fraction}e{int(exponent or 0) - len(fraction)}"
    return text


def _text_array(texts: list[str | None]) -> pa.Array:
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:  # JSON can encode a lone surrogate.
        return pa.array([t and t.encode(errors="backslashreplace") for t in texts], pa.string())


def values_to_array(values: Sequence[object], name: str, layout: Layout) -> pa.Array:
    """Builds a column in which each value is parsed independently of the others' types."""
    if name not in layout.numbers:
        return _text_array([*map(_name_to_text, values)])
    if {*map(type, values)} == {float}:
        return pa.array(values, pa.float64())
    return _text_array([*map(_number_to_text, values)])


def rows_to_block(
    source: str, layout: Layout, rows: Sequence[tuple[int, Mapping[str, Any], Any]]
) -> Block:
    """Each row is its position, its values by name, and its raw form in case it is rejected."""
    columns = {
        name: values_to_array([row[1][name] for row in rows], name, layout)
        for name in layout.columns
    }
    positions = np.array([row[0] for row in rows], np.int64)
    return Block(source, layout, columns, positions, lambda indexes: [rows[i][2] for i in indexes])


def flatten_record(record: Mapping[str, Any], depth: int = 1) -> Mapping[str, Any]:
    if dict not in map(type, record.values()):
        return record
    if depth >= MAX_NESTING:
        raise InputError(TOO_DEEP)
    flat = {}
    for name, value in record.items():
        if type(value) is dict and value:
            outer = str(name)[: MAX_NAME_LENGTH + 1]
            flat |= {f"{outer}.{n}": inner for n, inner in flatten_record(value, depth + 1).items()}
        else:
            flat[name] = None if type(value) is dict else value
    return flat


def records_to_blocks(
    source: str,
    records: Iterable[tuple[int, Any, Any]],
    options: ReadOptions,
    require_columns: bool = False,
) -> Iterator[Block]:
    """Groups records into one block per layout, the largest first.

    A record that is an InputError is rejected with that error. With `require_columns`, raises if no
    record has the required columns.
    """
    groups: dict[Layout, list] = {}
    layouts: dict[tuple[str, ...], Layout | InputError] = {}
    rejected, unknown = [], set[str]()
    for position, record, original in records:
        try:
            if not isinstance(record, Mapping):
                raise record if isinstance(record, InputError) else InputError("not an object")
            fields = flatten_record(record)
            if (names := tuple(fields)) not in layouts:
                try:
                    layout = record_layout(tuple(map(str, names)), options)
                    unknown.update(layout.unknown)
                    layouts[names] = layout._replace(unknown=())
                except InputError as error:
                    layouts[names] = error
            if isinstance(layout := layouts[names], InputError):
                raise InputError(as_reason(layout))
            groups.setdefault(layout, []).append((position, fields, original))
        except InputError as error:
            rejected.append(
                Rejection(source=source, position=position, reason=str(error), row=original)
            )
    if require_columns and not groups:
        for error in layouts.values():
            raise cast(InputError, error)
    for layout, rows in sorted(groups.items(), key=lambda group: -len(group[1])):
        unknown_columns = tuple(sorted(unknown)[:MAX_UNKNOWN])
        yield rows_to_block(source, layout._replace(unknown=unknown_columns), rows)
    count = sum(map(len, groups.values()))
    omitted = [{*layout.omitted} - {*layout.segment} for layout in groups]
    if count >= _MIN_RECORDS_TO_WARN and (always_omitted := set.intersection(*omitted)):
        yield Block(
            source, warnings=[_ALWAYS_OMITTED.format(name) for name in sorted(always_omitted)]
        )
    if rejected:
        errors = [str(layout) for layout in layouts.values() if isinstance(layout, InputError)]
        yield Block(source, rejected=rejected, missing_columns=errors[:1])
