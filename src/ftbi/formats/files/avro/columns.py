"""Decodes Avro binary records directly into columns.

fastavro builds a dict for every record, and is 20 times slower. The tests use it as the reference
for this decoder.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ....kernels.jit import kernel
from ....kernels.varints import get_long, put_bytes
from ....schemas.chunks import as_array
from ....schemas.records import Json
from ...values.arrays import normalize_array, pc, undecoded_type
from .logical_types import apply_logical_type
from .plan import (
    BYTES,
    CALL,
    FLOAT,
    ITEMS,
    JUMP,
    KIND,
    LONG,
    NEXT_ITEM,
    SIZE,
    SLOT,
    UNION,
    DecodePlan,
)

_PADDING = bytes(32)  # A step reads at most two longs before its bounds are checked.
_MAX_DEPTH = 4096
_MAX_CALLS_PER_BYTE = 64


@kernel()
def _decode(
    data: np.ndarray, ends: np.ndarray, counts: np.ndarray, steps: np.ndarray, slots: int
) -> tuple:
    """Returns, for each slot and record, a value or offset in `data`, and a length (-1: null)."""
    values = np.zeros((slots, counts.sum()), np.int64)
    lengths = np.full((slots, counts.sum()), -1, np.int64)
    valid, first = np.zeros(len(ends), np.bool_), 0
    # Each entry is a step to return to, or an array's remaining items and its offset.
    stack = np.empty((_MAX_DEPTH + 1, 2), np.int64)
    for part in range(len(ends)):
        at, end = ends[part - 1] if part else np.int64(0), ends[part]
        # Empty recursive records could otherwise loop forever.
        calls = _MAX_CALLS_PER_BYTE * (end - at + 1)
        for row in range(first, first + counts[part]):
            s = depth = 0
            while s < len(steps) and at <= end:
                kind, size, slot = steps[s, KIND], steps[s, SIZE], steps[s, SLOT]
                s += 1
                if kind <= FLOAT:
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
                elif kind == UNION:
                    branch, at = get_long(data, at)
                    if 0 <= branch < size:
                        s = steps[s + branch, SIZE]
                    else:
                        at = end + 1
                elif kind == JUMP:
                    s = size
                elif kind == ITEMS:
                    count, at = get_long(data, at)
                    if count < 0:  # A negative count is followed by the block's size in bytes.
                        length, at = get_long(data, at)
                        at, s = at + length if 0 <= length <= end - at else end + 1, s - 1
                    elif count:
                        stack[depth, 0], stack[depth, 1], depth = count, at, depth + 1
                    else:
                        s = size
                elif kind == NEXT_ITEM:
                    stack[depth - 1, 0] -= 1
                    again = stack[depth - 1, 0] > 0 and at > stack[depth - 1, 1]
                    s, depth = size + again, depth - (not again)
                elif kind == CALL:
                    stack[depth, 0], depth, s, calls = s, depth + 1, size, calls - 1
                else:
                    s, depth = stack[depth - 1, 0], depth - 1
                if depth >= _MAX_DEPTH or calls < 0:
                    at = end + 1
        valid[part] = at == end
        first += counts[part]
    return values, lengths, valid


@kernel()
def _gather(data: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple:
    ends = np.zeros(len(starts) + 1, np.int32)
    out, at = np.empty(len(data), np.uint8), np.int64(0)
    for i in range(len(starts)):
        at = put_bytes(out, at, data, starts[i], max(lengths[i], 0))
        ends[i + 1] = at
    return ends, out[:at]


def _physical_array(
    schema: Json, data: np.ndarray, values: np.ndarray, lengths: np.ndarray
) -> pa.Array:
    kind, null = schema["type"], lengths < 0
    if kind == "enum":
        symbols = schema["symbols"]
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


def _as_text(column: pa.Array) -> pa.Array:
    if kind := undecoded_type(column):
        return pc.if_else(column.is_null(), None, f"({kind})")
    return normalize_array(column).cast(pa.string())


def decode_columns(
    plan: DecodePlan, names: Sequence[str], parts: Sequence[bytes], counts: np.ndarray
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """Part i holds counts[i] records. Returns the valid parts' columns, and which are valid."""
    branches = [branch for name in names for branch in plan.fields[name]]
    steps, data = plan.steps.copy(), as_array(b"".join([*parts, _PADDING]))
    steps[[branch.step for branch in branches], SLOT] = range(len(branches))
    ends = np.cumsum(np.fromiter(map(len, parts), np.int64, len(parts)))
    values, lengths, valid = _decode(data, ends, counts, steps, len(branches))
    if not valid.all():
        rows = np.flatnonzero(np.repeat(valid, counts))
        values, lengths = values.take(rows, axis=1), lengths.take(rows, axis=1)
    decoded = (
        apply_logical_type(
            branch.schema, _physical_array(branch.schema, data, values[slot], lengths[slot])
        )
        for slot, branch in enumerate(branches)
    )
    columns = {}
    for name in names:
        arrays = [next(decoded) for _ in plan.fields[name]]
        arrays = [column for column in arrays if column.null_count < len(column)] or arrays[:1]
        columns[name] = arrays[0] if len(arrays) == 1 else pc.coalesce(*map(_as_text, arrays))
    return columns, valid
