"""Avro's binary records, decoded straight into columns.

fastavro makes a dict of every record, at a twentieth of this speed. It still reads the schemas
that have no plan, and the tests hold this decoder to it.
"""

import io
from collections.abc import Sequence
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa

from ..schemas.chunks import as_array
from ..schemas.compiled import kernel
from ..schemas.varints import get_long, put_bytes
from .avro_plan import BYTES, FLOAT, GROUP, KIND, LONG, NULL_BRANCH, SIZE, SLOT, Field, Plan
from .block import pc, text_buffers

_PADDING = bytes(32)  # A step reads two longs at most before its place is checked.
_TYPES = {
    **dict.fromkeys(("int", "long"), pa.int64()),
    **dict.fromkeys(("bytes", "fixed"), pa.binary()),
    **dict.fromkeys(("string", "enum"), pa.string()),
    **{"float": pa.float32(), "double": pa.float64(), "boolean": pa.bool_()},
}
_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}


@kernel()
def _decode(
    data: np.ndarray, ends: np.ndarray, counts: np.ndarray, steps: np.ndarray, slots: int
) -> tuple:
    """For each slot and record: a value or a place in `data`, and a length or -1 for null."""
    values = np.zeros((slots, counts.sum()), np.int64)
    lengths = np.full((slots, counts.sum()), -1, np.int64)
    sound, first = np.zeros(len(ends), np.bool_), 0
    for part in range(len(ends)):
        at, end = ends[part - 1] if part else np.int64(0), ends[part]
        for row in range(first, first + counts[part]):
            s = 0
            while s < len(steps) and at <= end:
                kind, size, slot = steps[s, KIND], steps[s, SIZE], steps[s, SLOT]
                null_branch = steps[s, NULL_BRANCH]
                s += 1
                if null_branch >= 0:
                    branch, at = get_long(data, at)
                    if branch != 1 - null_branch:
                        at = at if branch == null_branch else end + 1
                        s += size if kind == GROUP else 0
                        continue
                if kind == GROUP:
                    continue
                if kind == LONG:
                    value, at = get_long(data, at)
                else:
                    if kind == BYTES:
                        size, at = get_long(data, at)
                    if size < 0 or size > end - at:
                        at = end + 1
                        break
                    value = at
                    if kind == FLOAT:
                        value = 0
                        for i in range(size):
                            value |= np.int64(data[np.uint64(at + i)]) << (8 * i)
                    at += size
                if slot >= 0:
                    values[slot, row], lengths[slot, row] = value, size
        sound[part] = at == end
        first += counts[part]
    return values, lengths, sound


@kernel()
def _gather(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple:
    ends = np.zeros(len(starts) + 1, np.int32)
    out, at = np.empty(len(data), np.uint8), np.int64(0)
    for i in range(len(starts)):
        at = put_bytes(out, at, data, starts[i], max(lengths[i], 0))
        ends[i + 1] = at
    return ends, out[:at]


@kernel()
def _widen(data: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Big-endian integers of any length, as Arrow's 256-bit ones. Longer ones saturate."""
    out = np.zeros((len(ends) - 1, 32), np.uint8)
    for i in range(len(out)):
        length = ends[i + 1] - ends[i]
        fill = 255 if length and data[ends[i]] >= 128 else 0
        for j in range(32):
            out[i, j] = data[ends[i + 1] - 1 - j] if j < length else fill
        for j in range(31, length):
            if data[ends[i + 1] - 1 - j] != fill:
                out[i, 31] = 8
    return out


def _stored(field: Field, data: np.ndarray, values: np.ndarray, lengths: np.ndarray) -> pa.Array:
    kind, null = field.schema["type"], lengths < 0
    if kind == "enum":
        symbols = field.schema["symbols"]
        unknown = null | (values < 0) | (values >= len(symbols))
        return pa.array(symbols, pa.string()).take(pa.array(values, mask=unknown))
    if kind in ("string", "bytes", "fixed"):
        buffers = [None, *map(pa.py_buffer, _gather(data, values, lengths))]
        column = pa.Array.from_buffers(pa.binary(), len(values), buffers)
        return pc.if_else(null, None, column) if null.any() else column
    if kind == "null":
        return pa.nulls(len(values))
    if kind == "float":
        values = values.astype(np.uint32).view(np.float32)
    values = values.view(np.float64) if kind == "double" else values
    return pa.array(values != 0 if kind == "boolean" else values, mask=null if null.any() else None)


def _meant(field: Field, column: pa.Array) -> pa.Array:
    """Apply the field's logical type."""
    logical = str(field.schema.get("logicalType"))
    clock, _, unit = logical.rpartition("-")
    if column.type == pa.int64():
        if clock in ("timestamp", "local-timestamp") and unit in _UNITS:
            return column.view(pa.timestamp(_UNITS[unit], "UTC" if clock == "timestamp" else None))
        if logical == "date":
            return column.cast(pa.int32(), safe=False).view(pa.date32())
    if logical == "decimal" and column.type == pa.binary():
        ends, data = text_buffers(column)
        buffers = [None, pa.py_buffer(_widen(as_array(data), ends))]
        kind = pa.decimal256(76, field.schema.get("scale", 0))
        return pc.if_else(column.is_null(), None, pa.Array.from_buffers(kind, len(column), buffers))
    return column


def _by_fastavro(
    plan: Plan, fields: list[Field], parts: Sequence[bytes], counts: np.ndarray
) -> tuple[list[pa.Array], np.ndarray]:
    def cell(record: Any, field: Field) -> Any:
        for name in field.path:
            record = record and record[name]
        return record if record is None or field.schema["type"] in _TYPES else str(record)

    records, sound = [], np.zeros(len(parts), bool)
    for index, (part, count) in enumerate(zip(parts, counts, strict=True)):
        stream = io.BytesIO(part)
        try:
            read = [fastavro.schemaless_reader(stream, plan.bare_schema) for _ in range(count)]
        except (EOFError, ValueError, IndexError, OverflowError, MemoryError, RecursionError):
            continue
        sound[index] = stream.tell() == len(part)
        records += read if sound[index] else []
    kinds = (_TYPES.get(field.schema["type"], pa.string()) for field in fields)
    return [
        pa.array([cell(record, field) for record in records], kind)
        for field, kind in zip(fields, kinds, strict=True)
    ], sound


def decode_columns(
    plan: Plan, names: Sequence[str], parts: Sequence[bytes], counts: np.ndarray
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """Part i holds counts[i] records. Gives those of the sound parts, and which parts those are."""
    fields = [plan.fields[name] for name in names]
    if plan.steps is None:
        columns, sound = _by_fastavro(plan, fields, parts, counts)
    else:
        steps, data = plan.steps.copy(), as_array(b"".join([*parts, _PADDING]))
        steps[[field.step for field in fields], SLOT] = range(len(fields))
        ends = np.cumsum(np.fromiter(map(len, parts), np.int64, len(parts)))
        values, lengths, sound = _decode(data, ends, counts, steps, len(fields))
        if not sound.all():
            rows = np.flatnonzero(np.repeat(sound, counts))
            values, lengths = values.take(rows, axis=1), lengths.take(rows, axis=1)
        columns = [_stored(f, data, values[i], lengths[i]) for i, f in enumerate(fields)]
    return dict(zip(names, map(_meant, fields, columns), strict=True)), sound
