"""What every reader gives: a run of rows, as columns that have not been checked yet."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ..schemas.compiled import kernel
from ..schemas.records import Rejection

if TYPE_CHECKING:
    from .layout import Layout

pc: Any = pyarrow.compute  # Its functions are made at run time, out of a type checker's sight.

BLOCK_BYTES = 8 << 20
MAX_LINE_BYTES = 16 << 20
MAX_NESTING = 32
MAX_EXPANDED_BYTES = 256 << 20
UNCHECKED_TEXT = pa.opaque(pa.binary(), "text", "ftbi")
"""Meant as UTF-8, which a damaged row may not be. Plain binary is not meant as anything."""
_NO_TEXT, _ZERO = pa.scalar(None, pa.string()), pa.scalar(0, pa.int32())


class Block(NamedTuple):
    """With no layout, a block only carries rejected rows and warnings."""

    source: str
    layout: "Layout | None" = None
    columns: dict[str, pa.Array] = {}  # noqa: RUF012
    positions: np.ndarray = np.empty(0, np.int64)
    original: Callable[[np.ndarray], list[Any]] | None = None
    """These rows as they came, where the columns alone do not show that."""
    rejected: Sequence[Rejection] = ()
    warnings: Sequence[str] = ()
    missing_columns: Sequence[str] = ()
    """For rows that were rejected because they lack a column: the whole complaint."""
    passed_over: Sequence[str] = ()
    """Files that turned out to be no logs."""
    semicolons: bool = False
    """Such files come from places where 1.234 may be a thousand."""
    not_auctions: Mapping[str, int] | None = None
    """Only a block of Prebid's events has it: those that are no rows of the test, by kind."""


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


@kernel()
def _is_trimmed(ends: np.ndarray, data: np.ndarray) -> bool:
    for row in range(len(ends) - 1):
        start, end = np.uint64(ends[row]), np.uint64(ends[row + 1] - 1)
        if ends[row] == ends[row + 1] or not (32 < data[start] < 127 and 32 < data[end] < 127):
            return False
    return True


def _ends(text: pa.Array) -> np.ndarray:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def simplified(column: pa.Array) -> pa.Array:
    """The same values with one type for all text, which is trimmed and null where empty."""
    kind = column.type
    if isinstance(kind, pa.UuidType):
        return pa.array([value and _uuid(value) for value in column.storage.to_pylist()], "string")
    if isinstance(kind, pa.BaseExtensionType):
        return simplified(column.storage)
    if pa.types.is_dictionary(kind):
        return simplified(column.dictionary).take(column.indices)
    if pa.types.is_primitive(kind) and not (pa.types.is_null(kind) or pa.types.is_interval(kind)):
        return column
    if pa.types.is_decimal(kind):
        return column
    try:
        text = column if is_text(column) else column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = pa.array([spelled(value) for value in column.to_pylist()], pa.string())
    if (data := text.buffers()[2]) and _is_trimmed(_ends(text), np.frombuffer(data, np.uint8)):
        return text
    text = pc.utf8_trim_whitespace(text)
    empty = pc.equal(pc.binary_length(text), _ZERO)
    return pc.if_else(empty, _NO_TEXT, text) if empty.true_count else text


def undecoded_type(column: pa.Array) -> str | None:
    """The type's name, if its values say nothing until a logical type that we lack is applied."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if isinstance(kind, pa.OpaqueType):
        return None if kind == UNCHECKED_TEXT else kind.type_name
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return "bytes" if "binary" in str(kind) else None


def _uuid(value: bytes) -> str:
    return str(uuid.UUID(bytes=value))


def spelled(value: Any) -> str | None:
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return _uuid(value) if len(value) == 16 else value.hex()


def to_numpy(column: pa.Array, fill: Any) -> np.ndarray:
    return (column.fill_null(fill) if column.null_count else column).to_numpy(zero_copy_only=False)


def nulls(column: pa.Array) -> np.ndarray:
    return to_numpy(column.is_null(), True) if column.null_count else np.zeros(len(column), bool)


def text_buffers(text: pa.Array) -> tuple[np.ndarray, bytes]:
    """Where each string begins and the last one ends; and their bytes."""
    ends, data = _ends(text).astype(np.int64), text.buffers()[2]
    return ends - ends[0], data[ends[0] : ends[-1]].to_pybytes() if data else b""


def cast_or_none(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        text[:16].cast(kind)  # Arrow is slow to fail on a column that is wrong throughout.
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None
