"""What every reader gives: a run of rows, as columns that have not been checked yet."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ..schemas.records import Rejection
from .layout import Layout

pc: Any = pyarrow.compute  # Its functions are made at run time, out of a type checker's sight.

BLOCK_BYTES = 8 << 20
MAX_LINE_BYTES = 1 << 20
MAX_NESTING = 32
MAX_EXPANDED_BYTES = 256 << 20

Notes = Counter[tuple[str, str]]
"""Figures that add up over a run, by kind and detail. Merge with `update`, which keeps signs."""


class Block(NamedTuple):
    """With no layout, a block only carries rejected rows and warnings."""

    source: str
    layout: Layout | None = None
    columns: dict[str, pa.Array] = {}  # noqa: RUF012
    positions: np.ndarray = np.empty(0, np.int64)
    original: Callable[[np.ndarray], list[Any]] | None = None
    """These rows as they came, where the columns alone do not show that."""
    rejected: Sequence[Rejection] = ()
    warnings: Sequence[str] = ()
    semicolons: bool = False
    """Such files come from places where 1.234 may be a thousand."""


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def flatten(table: pa.Table) -> pa.Table:
    """Nested fields become columns with dotted names."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def is_text(column: pa.Array) -> bool:
    return column.type == pa.string()


def simplified(column: pa.Array) -> pa.Array:
    """The same values with one type for all text, which is trimmed and null where empty."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        return simplified(column.storage)
    if pa.types.is_dictionary(kind):
        return simplified(column.dictionary).take(column.indices)
    if pa.types.is_primitive(kind) and not pa.types.is_null(kind):
        return column
    if pa.types.is_decimal(kind):
        return column
    try:
        text = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = pa.array([_spelled(value) for value in column.to_pylist()], pa.string())
    text = pc.utf8_trim_whitespace(text)
    empty = pc.equal(pc.binary_length(text), 0)
    return pc.if_else(empty, None, text) if empty.true_count else text


def _spelled(value: Any) -> str | None:
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()


def to_numpy(column: pa.Array, fill: Any) -> np.ndarray:
    return (column.fill_null(fill) if column.null_count else column).to_numpy(zero_copy_only=False)


def nulls(column: pa.Array) -> np.ndarray:
    return to_numpy(column.is_null(), True) if column.null_count else np.zeros(len(column), bool)


def text_buffers(text: pa.Array) -> tuple[np.ndarray, bytes]:
    """Where each string begins and the last one ends; and their bytes."""
    _, offsets, data = text.buffers()
    ends = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset).astype(np.int64)
    return ends - ends[0], data[ends[0] : ends[-1]].to_pybytes() if data else b""


def cast_or_none(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        text[:16].cast(kind)  # Arrow is slow to fail on a column that is wrong throughout.
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None
