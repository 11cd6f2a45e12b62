"""Helpers for Arrow arrays."""

import uuid
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ...kernels.jit import kernel

pc: Any = pyarrow.compute  # Its functions are generated at run time, so type checkers miss them.

UNCHECKED_TEXT = pa.opaque(pa.binary(), "text", "ftbi")
"""Text that may contain invalid UTF-8, as opposed to plain binary data."""
_NULL_STRING, _ZERO = pa.scalar(None, pa.string()), pa.scalar(0, pa.int32())


def combine_chunks(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def flatten(table: pa.Table) -> pa.Table:
    """Turns nested fields into columns with dotted names."""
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


def _offsets(text: pa.Array) -> np.ndarray:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def normalize_array(column: pa.Array) -> pa.Array:
    """Unwraps encodings and casts all text to one type, trimmed, with null for empty strings."""
    kind = column.type
    if isinstance(kind, pa.UuidType):
        return pa.array([value and _uuid(value) for value in column.storage.to_pylist()], "string")
    if isinstance(kind, pa.BaseExtensionType):
        return normalize_array(column.storage)
    if pa.types.is_dictionary(kind):
        return normalize_array(column.dictionary).take(column.indices)
    if pa.types.is_primitive(kind) and not (pa.types.is_null(kind) or pa.types.is_interval(kind)):
        return column
    if pa.types.is_decimal(kind):
        return column
    try:
        text = column if is_text(column) else column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = pa.array([value_to_text(value) for value in column.to_pylist()], pa.string())
    if (data := text.buffers()[2]) and _is_trimmed(_offsets(text), np.frombuffer(data, np.uint8)):
        return text
    text = pc.utf8_trim_whitespace(text)
    empty = pc.equal(pc.binary_length(text), _ZERO)
    return pc.if_else(empty, _NULL_STRING, text) if empty.true_count else text


def undecoded_type(column: pa.Array) -> str | None:
    """Returns the type's name if the column is raw bytes or has an unsupported logical type."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if isinstance(kind, pa.OpaqueType):
        return None if kind == UNCHECKED_TEXT else kind.type_name
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return "bytes" if "binary" in str(kind) else None


def _uuid(value: bytes) -> str:
    return str(uuid.UUID(bytes=value))


def value_to_text(value: Any) -> str | None:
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
    """Returns the strings' offsets, starting at 0, and their bytes."""
    ends, data = _offsets(text).astype(np.int64), text.buffers()[2]
    return ends - ends[0], data[ends[0] : ends[-1]].to_pybytes() if data else b""


def cast_or_none(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        text[:16].cast(kind)  # Arrow is slow to fail on a column that is entirely invalid.
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None
