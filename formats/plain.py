"""Python records, one by one, to blocks. The slow way, which takes anything."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.records import Rejection
from .block import MAX_NESTING, Block
from .layout import Layout, as_reason, find_layout
from .options import ReadOptions

TOO_DEEP = f"nested more than {MAX_NESTING} deep"


class Number(str):
    """A number as it was written, where the format tells numbers from text."""


def _cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _number_cell(value: Any) -> str | None:
    """A true number is written with no decimal mark, so that no convention can misread it."""
    text = _cell(value)
    if text and "." in text and isinstance(value, Number | float | Decimal | np.floating):
        mantissa, _, exponent = text.lower().partition("e")
        integer, _, fraction = mantissa.partition(".")
        if len(exponent) < 6:
            return f"{integer}{fraction}e{int(exponent or 0) - len(fraction)}"
    return text


def _time_cell(value: Any) -> str | None:
    text = _cell(value)
    if text and isinstance(value, Number) and "e" in text.lower() and len(text) < 30:
        return f"{Decimal(text):f}" if abs(Decimal(text).adjusted()) < 20 else text
    return text


def _text_array(cells: list[str | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:  # JSON can spell half of a surrogate pair.
        return pa.array([c and c.encode(errors="backslashreplace") for c in cells], pa.string())


def cells_to_block(
    source: str, layout: Layout, rows: Sequence[tuple[int, Mapping[str, Any], Any]]
) -> Block:
    """Each row is its position, its cells by name, and how to show it if it is rejected."""
    spell = {layout.timestamp: _time_cell} | dict.fromkeys(layout.numbers, _number_cell)
    columns = {
        name: _text_array([*map(spell.get(name, _cell), (row[1][name] for row in rows))])
        for name in layout.columns
    }
    positions = np.array([row[0] for row in rows], np.int64)
    return Block(source, layout, columns, positions, lambda some: [rows[i][2] for i in some])


def _flat(record: Mapping[str, Any], depth: int = 1) -> Mapping[str, Any]:
    if dict not in map(type, record.values()):
        return record
    if depth >= MAX_NESTING:
        raise InputError(TOO_DEEP)
    flat = {}
    for name, value in record.items():
        if type(value) is dict:
            flat |= {f"{name}.{inner}": cell for inner, cell in _flat(value, depth + 1).items()}
        else:
            flat[name] = value
    return flat


def records_to_blocks(
    source: str, records: Iterable[tuple[int, Any, Any]], options: ReadOptions, must_fit: bool
) -> Iterator[Block]:
    """Records with the same columns share a block; the largest comes first.

    A record that is an InputError is rejected with it. With `must_fit`, it is an error for no
    record to have the columns needed.
    """
    groups: dict[Layout, list] = {}
    layouts: dict[tuple[str, ...], Layout | InputError] = {}
    rejected = []
    for position, record, original in records:
        try:
            if not isinstance(record, Mapping):
                raise record if isinstance(record, InputError) else InputError("not an object")
            cells = _flat(record)
            if (names := tuple(cells)) not in layouts:
                try:
                    layouts[names] = find_layout(tuple(map(str, names)), options)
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
            raise InputError(str(error))
    for layout, rows in sorted(groups.items(), key=lambda group: -len(group[1])):
        yield cells_to_block(source, layout, rows)
    if rejected:
        yield Block(source, rejected=rejected)
