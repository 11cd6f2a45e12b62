"""Auction ids, spelled one way whichever system wrote them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.chunks import MARK, as_array
from ...schemas.compiled import Long, kernel
from ..block import text_buffers
from .names import as_text
from .nothing import SPELLINGS

_NOTHING = as_array(b"".join(bytes([len(s.encode())]) + s.encode() for s in SPELLINGS))
_LONGEST_NOTHING = max(len(spelling.encode()) for spelling in SPELLINGS)
_DASH, _POINT, _ZERO, _NINE, _A, _F, _Z = b"-.09AFZ"


class Texts(NamedTuple):
    ends: np.ndarray
    """Where each begins, and where the last one ends."""
    data: bytes

    @classmethod
    def of(cls, column: pa.Array) -> "Texts":
        text = as_text(column)
        return cls(*text_buffers(text.fill_null("") if text.null_count else text))


@kernel()
def _is_nothing(data: np.ndarray, start: Long, end: Long, nothing: np.ndarray) -> bool:
    at = 0
    while at < len(nothing):
        same = nothing[at] == end - start
        for i in range(end - start if same else 0):
            byte = data[start + i]
            same &= nothing[at + 1 + i] == byte + 32 * (_A <= byte <= _Z)
        if same:
            return True
        at += 1 + nothing[at]
    return False


@kernel()
def _kept_end(data: np.ndarray, start: Long, end: Long, nothing: np.ndarray) -> Long:
    """Where a cell ends, less the `.0` that a float gave it. For `NULL`, where it begins."""
    if end > start and not _ZERO <= data[end - 1] <= _NINE:
        short = end - start <= _LONGEST_NOTHING
        return start if short and _is_nothing(data, start, end, nothing) else end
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
def _all_plain(ends: np.ndarray, data: np.ndarray, nothing: np.ndarray) -> bool:
    for row in range(len(ends) - 1):
        start, end = ends[row], ends[row + 1]
        if end - start == 36 and _is_upper_uuid(data, start, end):
            return False
        doubtful = end - start <= _LONGEST_NOTHING or data[np.uint64(end - 2)] == _POINT
        if doubtful and _kept_end(data, start, end, nothing) != end:
            return False
    return True


@kernel()
def _rewritten(
    ends: np.ndarray,
    data: np.ndarray,
    unit_ends: np.ndarray,
    units: np.ndarray,
    nothing: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    out, new_ends, at = np.empty(len(data) + len(units) + len(ends), np.uint8), ends * 0, 0
    for row in range(len(ends) - 1):
        start, end = ends[row], _kept_end(data, ends[row], ends[row + 1], nothing)
        lower = 32 * _is_upper_uuid(data, start, end)
        for i in range(start, end):
            out[at], at = data[i] | lower, at + 1
        if end > start and len(units):
            start, end = (
                unit_ends[row],
                _kept_end(units, unit_ends[row], unit_ends[row + 1], nothing),
            )
            if end > start:
                out[at], at = MARK, at + 1
            for i in range(start, end):
                out[at], at = units[i], at + 1
        new_ends[row + 1] = at
    return new_ends, out[:at]


def tidy_ids(ids: Texts, ad_units: Texts | None) -> Texts:
    """`NULL` is no id, `12.0` is `12`, and a UUID is in lower case. MARK and the ad unit follow."""
    if not ad_units and _all_plain(ids.ends, as_array(ids.data), _NOTHING):
        return ids
    unit_ends, units = ad_units or (ids.ends, b"")
    ends, data = _rewritten(ids.ends, as_array(ids.data), unit_ends, as_array(units), _NOTHING)
    return Texts(ends, data.tobytes())
