"""Normalizes auction ids, so that they compare equal whichever system wrote them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...kernels.jit import Long, kernel
from ...schemas.chunks import MARK, as_array
from .arrays import text_buffers
from .names import as_text
from .nulls import NULL_MARKERS

_NULL_TABLE = as_array(b"".join(bytes([len(s.encode())]) + s.encode() for s in NULL_MARKERS))
_MAX_NULL_LENGTH = max(len(marker.encode()) for marker in NULL_MARKERS)
_DASH, _POINT, _ZERO, _NINE, _A, _F, _Z = b"-.09AFZ"


class PackedStrings(NamedTuple):
    ends: np.ndarray
    """Offsets into `data`: the start of each string, then the end of the last."""
    data: bytes

    @classmethod
    def of(cls, column: pa.Array) -> "PackedStrings":
        text = as_text(column)
        return cls(*text_buffers(text.fill_null("") if text.null_count else text))


@kernel()
def _is_null(data: np.ndarray, start: Long, end: Long, null_table: np.ndarray) -> bool:
    at = 0
    while at < len(null_table):
        same = null_table[at] == end - start
        for i in range(end - start if same else 0):
            byte = data[start + i]
            same &= null_table[at + 1 + i] == byte + 32 * (_A <= byte <= _Z)
        if same:
            return True
        at += 1 + null_table[at]
    return False


@kernel()
def _trimmed_end(data: np.ndarray, start: Long, end: Long, null_table: np.ndarray) -> Long:
    """Returns the id's end without a float's `.0` suffix, or its start if it is a null marker."""
    if end > start and not _ZERO <= data[end - 1] <= _NINE:
        short = end - start <= _MAX_NULL_LENGTH
        return start if short and _is_null(data, start, end, null_table) else end
    if end - start < 3 or data[end - 2] != _POINT or data[end - 1] != _ZERO:
        return end
    for i in range(start, end - 2):
        if not _ZERO <= data[i] <= _NINE:
            return end
    return end - 2


@kernel()
def _is_upper_uuid(data: np.ndarray, start: Long, end: Long) -> bool:
    if end - start != 36:
        return False
    upper = False
    for i in range(36):
        byte = data[start + i]
        if i in (8, 13, 18, 23):
            if byte != _DASH:
                return False
        elif _A <= byte <= _F:
            upper = True
        elif not _ZERO <= byte <= _NINE:
            return False
    return upper


@kernel()
def _all_normalized(ends: np.ndarray, data: np.ndarray, null_table: np.ndarray) -> bool:
    for row in range(len(ends) - 1):
        start, end = ends[row], ends[row + 1]
        if end - start == 36 and _is_upper_uuid(data, start, end):
            return False
        may_change = end - start <= _MAX_NULL_LENGTH or data[np.uint64(end - 2)] == _POINT
        if may_change and _trimmed_end(data, start, end, null_table) != end:
            return False
    return True


@kernel()
def _normalize(
    ends: np.ndarray,
    data: np.ndarray,
    unit_ends: np.ndarray,
    units: np.ndarray,
    null_table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    out, new_ends, at = np.empty(len(data) + len(units) + len(ends), np.uint8), ends * 0, 0
    for row in range(len(ends) - 1):
        start, end = ends[row], _trimmed_end(data, ends[row], ends[row + 1], null_table)
        lower = 32 * _is_upper_uuid(data, start, end)
        for i in range(start, end):
            out[at], at = data[i] | lower, at + 1
        if end > start and len(units):
            start, end = (
                unit_ends[row],
                _trimmed_end(units, unit_ends[row], unit_ends[row + 1], null_table),
            )
            if end > start:
                out[at], at = MARK, at + 1
            for i in range(start, end):
                out[at], at = units[i], at + 1
        new_ends[row + 1] = at
    return new_ends, out[:at]


def normalize_ids(ids: PackedStrings, ad_units: PackedStrings | None) -> PackedStrings:
    """Empties `NULL`, turns `12.0` into `12` and lowercases UUIDs. Appends MARK and any ad unit."""
    if not ad_units and _all_normalized(ids.ends, as_array(ids.data), _NULL_TABLE):
        return ids
    unit_ends, units = ad_units or (ids.ends, b"")
    ends, data = _normalize(ids.ends, as_array(ids.data), unit_ends, as_array(units), _NULL_TABLE)
    return PackedStrings(ends, data.tobytes())
