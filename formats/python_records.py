"""Python records, one by one, to blocks. The slow way, which takes anything."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any, cast

import numpy as np
import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.records import Rejection
from .block import MAX_NESTING, Block, spelled
from .cells.names import MAX_NAME_BYTES
from .column_names import MAX_NAME_LENGTH
from .layout import MAX_UNKNOWN, Layout, as_reason, record_layout
from .options import ReadOptions

TOO_DEEP = f"nested more than {MAX_NESTING} deep"
_MANY_RECORDS = 20
_NEVER_THERE = "Many records in a row have no {} field. If it has another name, give --column"


class Number(str):
    """A number as it was written, where the format tells numbers from text."""


def _cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas' ways to say None.
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    if isinstance(value, bytes):
        return spelled(value)
    try:
        return str(value)
    except (ValueError, RecursionError):  # Python will not spell out a vast integer.
        return "?" * (MAX_NAME_BYTES + 1)


def _name_cell(value: Any) -> str | None:
    return None if isinstance(value, float | np.floating) and value != value else _cell(value)


def _number_cell(value: Any) -> str | None:
    """A true number is written with no decimal mark, so that no convention can misread it."""
    text = repr(value) if isinstance(value, bytes) else _cell(value)
    if text and "." in text and isinstance(value, Number | float | Decimal | np.floating):
        mantissa, _, exponent = text.lower().partition("e")
        integer, _, fraction = mantissa.partition(".")
        if len(exponent) < 6:
            return f"{integer}{fraction}e{int(exponent or 0) - len(fraction)}"
    return text


def _text_array(cells: list[str | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:  # JSON can spell half of a surrogate pair.
        return pa.array([c and c.encode(errors="backslashreplace") for c in cells], pa.string())


def column_of(values: Sequence[object], name: str, layout: Layout) -> pa.Array:
    """Python values as a column. Each is read as it would be alone, whatever the others' types."""
    if name not in layout.numbers:
        return _text_array([*map(_name_cell, values)])
    if {*map(type, values)} == {float}:
        return pa.array(values, pa.float64())
    return _text_array([*map(_number_cell, values)])


def cells_to_block(
    source: str, layout: Layout, rows: Sequence[tuple[int, Mapping[str, Any], Any]]
) -> Block:
    """Each row is its position, its cells by name, and how to show it if it is rejected."""
    columns = {
        name: column_of([row[1][name] for row in rows], name, layout) for name in layout.columns
    }
    positions = np.array([row[0] for row in rows], np.int64)
    return Block(source, layout, columns, positions, lambda some: [rows[i][2] for i in some])


def flat_record(record: Mapping[str, Any], depth: int = 1) -> Mapping[str, Any]:
    if dict not in map(type, record.values()):
        return record
    if depth >= MAX_NESTING:
        raise InputError(TOO_DEEP)
    flat = {}
    for name, value in record.items():
        if type(value) is dict and value:
            outer = str(name)[: MAX_NAME_LENGTH + 1]
            flat |= {f"{outer}.{n}": cell for n, cell in flat_record(value, depth + 1).items()}
        else:
            flat[name] = None if type(value) is dict else value
    return flat


def records_to_blocks(
    source: str,
    records: Iterable[tuple[int, Any, Any]],
    options: ReadOptions,
    must_fit: bool = False,
) -> Iterator[Block]:
    """Records with the same columns share a block; the largest comes first.

    A record that is an InputError is rejected with it. With `must_fit`, it is an error for no
    record to have the columns needed.
    """
    groups: dict[Layout, list] = {}
    layouts: dict[tuple[str, ...], Layout | InputError] = {}
    rejected, unknown = [], set[str]()
    for position, record, original in records:
        try:
            if not isinstance(record, Mapping):
                raise record if isinstance(record, InputError) else InputError("not an object")
            cells = flat_record(record)
            if (names := tuple(cells)) not in layouts:
                try:
                    layout = record_layout(tuple(map(str, names)), options)
                    unknown.update(layout.unknown)
                    layouts[names] = layout._replace(unknown=())
                except InputError as error:
                    layouts[names] = error
            if isinstance(layout := layouts[names], InputError):
                raise InputError(as_reason(layout))
            groups.setdefault(layout, []).append((position, cells, original))
        except InputError as error:
            rejected.append(
                Rejection(source=source, position=position, reason=str(error), row=original)
            )
    if must_fit and not groups:
        for error in layouts.values():
            raise cast(InputError, error)
    for layout, rows in sorted(groups.items(), key=lambda group: -len(group[1])):
        named = tuple(sorted(unknown)[:MAX_UNKNOWN])
        yield cells_to_block(source, layout._replace(unknown=named), rows)
    count, omitted = sum(map(len, groups.values())), [{*layout.omitted} for layout in groups]
    if count >= _MANY_RECORDS and (never := set.intersection(*omitted)):
        yield Block(source, warnings=[_NEVER_THERE.format(name) for name in sorted(never)])
    if rejected:
        complaints = [str(layout) for layout in layouts.values() if isinstance(layout, InputError)]
        yield Block(source, rejected=rejected, missing_columns=complaints[:1])
