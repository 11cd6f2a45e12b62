"""Auctions that are already in memory: Arrow tables, data frames, dicts of columns and records."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.errors import InputError
from .block import Block, flatten, whole
from .layout import Layout, find_layout
from .options import ReadOptions
from .python_records import column_of, flat_record, records_to_blocks


def is_table(value: object) -> bool:
    """Whether it holds many auctions by column. A dict is a table if its values are columns."""
    if isinstance(value, Mapping):
        return any(map(_is_column, value.values())) and all(
            _is_column(cell) or (isinstance(cell, Mapping) and is_table(cell))
            for cell in value.values()
        )
    return hasattr(value, "__arrow_c_stream__") or hasattr(value, "iloc")


def _is_column(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | bytes | Mapping)


def _by_name(table: Any) -> list[tuple[str, Any]]:
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in flat_record(table).items()]
    if hasattr(table, "iloc"):  # Arrow would refuse a pandas frame for one mixed or unused column.
        named = [name for name in table.index.names if name and name not in table.columns]
        return [(str(n), c) for n, c in (table.reset_index(named) if named else table).items()]
    table = flatten(table if isinstance(table, pa.Table) else pa.table(table))
    return list(zip(table.column_names, table.columns, strict=True))


def _as_array(column: Any, name: str, layout: Layout) -> pa.Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return whole(column)
    if getattr(column, "ndim", 1) != 1 or not _is_column(column):
        raise InputError(f"{name} must hold one value for each auction")
    if hasattr(column, "dtype") and getattr(column.dtype, "kind", "") != "O":
        try:
            return whole(pa.array(column))
        except (pa.ArrowException, UnicodeError):
            pass  # Such as a unit of time that Arrow lacks.
    cells = list(column)
    if hasattr(column, "isna"):
        cells = [None if empty else cell for cell, empty in zip(cells, column.isna(), strict=True)]
    return column_of(cells, name, layout)


def table_block(source: str, table: object, first: int, options: ReadOptions) -> Block:
    """`first` is the position of its first row. Only the columns that are needed are looked at."""
    named = _by_name(table)
    if not any(len(column) for _, column in named if _is_column(column)):
        return Block(source)
    layout, given = find_layout(tuple(name for name, _ in named), options), dict(named)
    columns = {name: _as_array(given[name], name, layout) for name in layout.columns}
    if len(sizes := set(map(len, columns.values()))) > 1:
        lengths = ", ".join(f"{name} {len(column)}" for name, column in columns.items())
        raise InputError(f"the columns differ in length: {lengths}")
    return Block(source, layout, columns, np.arange(first, first + sizes.pop()))


def record_blocks(
    source: str, records: Iterable[object], first: int, options: ReadOptions
) -> Iterator[Block]:
    """Records are dicts, named tuples or `beam.Row`s."""
    as_dicts = (getattr(record, "_asdict", lambda same=record: same)() for record in records)
    numbered = ((position, record, record) for position, record in enumerate(as_dicts, first))
    return records_to_blocks(source, numbered, options)


def blocks_of(source: str, auctions: object, options: ReadOptions) -> Sequence[Block]:
    if isinstance(auctions, Mapping) or is_table(auctions):
        if (
            isinstance(auctions, Mapping)
            and auctions
            and not any(map(_is_column, flat_record(auctions).values()))
        ):
            raise InputError("this dict has no columns; put a single auction in a list")
        return [table_block(source, auctions, 1, options)]
    if isinstance(auctions, str | bytes) or not isinstance(auctions, Iterable):
        raise InputError(
            "auctions must be an Arrow table, a data frame, a dict of columns or a list of dicts; "
            f"got {type(auctions).__name__}"
        )
    return list(record_blocks(source, auctions, 1, options))
