"""Auctions that are already in memory: Arrow tables, data frames, dicts of columns and records."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Rejection
from .block import MAX_NESTING, Block
from .candidates import MissingColumns
from .layout import Layout, as_reason, find_layout
from .options import ReadOptions
from .python_records import as_dict, flatten_record, records_to_blocks, values_to_array
from .read_stats import ReadStats
from .validation.checks import CheckedBlock, check_block
from .validation.locale_detector import LocaleDetector
from .values.arrays import combine_chunks, flatten

_NamedColumns = list[tuple[str, Any]]
_MAX_NAMES_SHOWN = 80


def is_table(value: object, depth: int = 0) -> bool:
    """Whether it holds auctions by column. A dict is a table if all its values are columns."""
    if not isinstance(value, Mapping):
        return hasattr(value, "__arrow_c_stream__") or hasattr(value, "iloc")
    return any(map(_is_column, value.values())) and all(
        _is_column(inner)
        or (isinstance(inner, Mapping) and depth < MAX_NESTING and is_table(inner, depth + 1))
        for inner in value.values()
    )


def _is_column(value: object) -> bool:
    is_scalar = isinstance(value, str | bytes | bytearray) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Sized) and not is_scalar and not isinstance(value, Mapping)


@contextmanager
def _conversion_errors() -> Iterator[None]:
    """Reports a library's error by its type alone, because its message may quote a value."""
    try:
        yield
    except (InputError, MemoryError, OSError):
        raise
    except Exception as error:
        raise InputError(f"the table cannot be read ({type(error).__name__})") from error


def _named_columns(table: Any) -> _NamedColumns:
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in flatten_record(table).items()]
    if isinstance(table, pa.ChunkedArray) and pa.types.is_struct(table.type):
        table = pa.table(table)
    if isinstance(table, pa.ChunkedArray) or getattr(table, "ndim", 2) == 1:
        raise InputError(f"a {type(table).__name__} is one column, not a table")
    if hasattr(table, "iloc"):  # Arrow would reject a pandas frame for one mixed or unused column.
        indexes = [name for name in table.index.names if name and name not in table.columns]
        return [(str(n), c) for n, c in (table.reset_index(indexes) if indexes else table).items()]
    table = flatten(table if isinstance(table, pa.Table) else pa.table(table))
    return list(zip(table.column_names, table.columns, strict=True))


def _row_count(columns: _NamedColumns) -> int:
    return max((len(column) for _, column in columns if _is_column(column)), default=0)


def _find_layout(columns: _NamedColumns, options: ReadOptions) -> Layout:
    return find_layout(tuple(name for name, _ in columns), options)


def _as_array(column: Any, name: str, layout: Layout) -> pa.Array:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return combine_chunks(column)
    is_unordered = isinstance(column, set | frozenset)
    if is_unordered or getattr(column, "ndim", 1) != 1 or not _is_column(column):
        raise InputError(f"{name} must hold one value for each auction")
    if hasattr(column, "dtype") and getattr(column.dtype, "kind", "") != "O":
        try:
            return combine_chunks(pa.array(column))
        except (pa.ArrowException, UnicodeError):
            pass  # For example, a time unit that Arrow does not support.
    values = list(column)
    if hasattr(column, "isna"):
        values = [None if null else v for v, null in zip(values, column.isna(), strict=True)]
    return values_to_array(values, name, layout)


def _to_block(source: str, columns: _NamedColumns, layout: Layout, first: int) -> Block:
    """Converts only the columns that the layout uses."""
    by_name = dict(columns)
    arrays = {name: _as_array(by_name[name], name, layout) for name in layout.columns}
    if len(sizes := set(map(len, arrays.values()))) > 1:
        lengths = ", ".join(f"{name} {len(array)}" for name, array in arrays.items())
        raise InputError(f"the columns differ in length: {lengths}")
    return Block(source, layout, arrays, np.arange(first, first + sizes.pop()))


def _describe(table: object, columns: _NamedColumns) -> dict[str, object]:
    """Leaves out the values, which may be personal and may be millions."""
    return {
        "type": type(table).__name__,
        "columns": [printable(name, 40) for name, _ in columns[:_MAX_NAMES_SHOWN]],
        "rows": _row_count(columns) if columns or not isinstance(table, Sized) else len(table),
    }


def check_table(source: str, table: object, first: int, options: ReadOptions) -> CheckedBlock:
    """Validates a table whose first row has the position `first`.

    An unusable table does not raise: it counts as one row, which is rejected.
    """
    columns, layout = [], None
    try:
        with _conversion_errors():
            columns = _named_columns(table)
            layout = _find_layout(columns, options)
            checked = check_block(
                _to_block(source, columns, layout, first), options, LocaleDetector(options)
            )
    except InputError as error:
        row = _describe(table, columns)
        rejection = Rejection(source=source, position=first, reason=as_reason(error), row=row)
        checked = CheckedBlock(Block(source), None, [rejection], ReadStats(rows_read=1), {})
        if isinstance(error, MissingColumns) and row["rows"]:
            checked.stats.missing_columns[str(error)] = 1
    if layout:  # An empty or uneven table still shows that the input has the columns.
        checked.stats.rows_with_columns = max(checked.stats.rows_with_columns, 1)
    return checked


def record_blocks(
    source: str, records: Iterable[object], first: int, options: ReadOptions
) -> Iterator[Block]:
    """Records are dicts, named tuples or `beam.Row`s."""
    as_dicts = map(as_dict, records)
    numbered = ((position, record, record) for position, record in enumerate(as_dicts, first))
    return records_to_blocks(source, numbered, options)


def to_blocks(source: str, auctions: object, options: ReadOptions) -> Sequence[Block]:
    """Converts a table or a list of records. Raises InputError for an unusable table."""
    if isinstance(auctions, Mapping) or is_table(auctions):
        with _conversion_errors():
            columns = _named_columns(auctions)
            if columns and not any(_is_column(column) for _, column in columns):
                raise InputError("this dict has no columns; put a single auction in a list")
            if not _row_count(columns):
                return [Block(source)]
            return [_to_block(source, columns, _find_layout(columns, options), 1)]
    if isinstance(auctions, str | bytes) or not isinstance(auctions, Iterable):
        raise InputError(
            "auctions must be an Arrow table, a data frame, a dict of columns or a list of dicts; "
            f"got {type(auctions).__name__}"
        )
    return list(record_blocks(source, auctions, 1, options))
