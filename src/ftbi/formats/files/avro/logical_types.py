"""Avro's logical types, applied to whole columns."""

import io
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa

from ....kernels.jit import kernel
from ....schemas.chunks import as_array
from ....schemas.records import Json
from ...values.arrays import UNCHECKED_TEXT, pc, text_buffers

_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
_MAX_DECIMAL_BYTES = 200


@kernel()
def _widen(data: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, bool]:
    """Converts big-endian integers to Arrow's 256-bit ones. Also returns whether all fit."""
    out = np.zeros((len(ends) - 1, 32), np.uint8)
    for i in range(len(out)):
        length = ends[i + 1] - ends[i]
        if length > 31:
            return out, False
        fill = 255 if length and data[ends[i]] >= 128 else 0
        for j in range(32):
            out[i, j] = data[ends[i + 1] - 1 - j] if j < length else fill
    return out, True


def _decimal_text(unscaled: bytes, scale: int) -> str:
    """Formats without a decimal mark, so that no locale can misread the number."""
    if not 0 < len(unscaled) <= _MAX_DECIMAL_BYTES:
        return "?"
    return f"{int.from_bytes(unscaled, signed=True)}{f'e{-scale}' if scale else ''}"


def _decimals(column: pa.Array, scale: int) -> pa.Array:
    ends, data = text_buffers(column)
    wide, fit = _widen(as_array(data), ends)
    if (
        fit
        and 0 <= scale <= 76
        and np.count_nonzero(np.diff(ends)) == len(column) - column.null_count
    ):
        numbers = pa.Array.from_buffers(
            pa.decimal256(76, scale), len(column), [None, pa.py_buffer(wide)]
        )
        return pc.if_else(column.is_null(), None, numbers)
    values = column.to_pylist()
    return pa.array([None if v is None else _decimal_text(v, scale) for v in values], pa.string())


def _big_decimal(value: bytes) -> str:
    """Each value is the unscaled number as Avro bytes, then the scale as an Avro int."""
    stream = io.BytesIO(value)
    try:
        size: Any = fastavro.schemaless_reader(stream, "long")
        unscaled = stream.read(min(max(size, 0), len(value)))
        scale: Any = fastavro.schemaless_reader(stream, "long")
    except (EOFError, IndexError):
        return "?"
    return "?" if stream.read(1) else _decimal_text(unscaled, scale)


def apply_logical_type(schema: Json, column: pa.Array) -> pa.Array:
    """An unsupported type becomes an opaque one, which is rejected as an amount or a timestamp."""
    logical = schema.get("logicalType")
    if schema["type"] == "string":
        return UNCHECKED_TEXT.wrap_array(column)
    if not isinstance(logical, str) or column.type not in (pa.int64(), pa.binary()):
        return column
    if column.type == pa.int64():
        clock, _, unit = logical.rpartition("-")
        if clock in ("timestamp", "local-timestamp") and unit in _UNITS:
            return column.view(pa.timestamp(_UNITS[unit], "UTC" if clock == "timestamp" else None))
        if logical == "date":
            days = pc.max_element_wise(
                pc.min_element_wise(column, 10**6, skip_nulls=False), -(10**6), skip_nulls=False
            )
            return days.cast(pa.int32()).view(pa.date32())
        if logical not in ("decimal", "time-millis", "time-micros") and "scale" not in schema:
            return column
    elif logical == "decimal" and type(scale := schema.get("scale", 0)) is int:
        return _decimals(column, scale)
    elif logical == "big-decimal":
        values = column.to_pylist()
        return pa.array([None if v is None else _big_decimal(v) for v in values], pa.string())
    elif logical == "uuid" and schema["type"] == "fixed" and schema["size"] == 16:
        return pa.uuid().wrap_array(column.cast(pa.binary(16)))
    return pa.opaque(column.type, ascii(logical[:40])[1:-1], "avro").wrap_array(column)
