"""Find where each record of a delimited file begins and ends, so that Arrow parses only sound ones.

Arrow's reader cannot say on which line a bad row was, and after one stray quote it takes the rest
of the file for a single cell. Here a stray quote costs its own line.
"""

from typing import Any

import numpy as np

from ..schemas.compiled import Long, kernel
from .block import MAX_LINE_BYTES

# A record's columns. FIELDS is -1 where a quote is stray.
START, END, LINE, FIELDS, HAS_WORD = range(5)
_QUOTE, _SPACE, _CR, _LF = b'" \r\n'
_STRAY, _UNFINISHED = -1, -2


@kernel()
def _after_quoted(data: np.ndarray, at: Long, delimiter: int, final: bool) -> tuple[Long, int]:
    """From just past an opening quote: the field's end, and the line breaks inside it."""
    limit, breaks = min(len(data), at + MAX_LINE_BYTES), 0
    while at < limit:
        byte = data[at]
        at += 1
        if byte == _QUOTE:
            if at == len(data) or data[at] != _QUOTE:
                while at < len(data) and data[at] == _SPACE:
                    at += 1
                ends = at == len(data) or data[at] == delimiter or data[at] in (_CR, _LF)
                return at if ends else _STRAY, breaks
            at += 1
        elif byte == _CR or (byte == _LF and data[at - 2] != _CR):
            breaks += 1
    return _UNFINISHED if limit == len(data) and not final else _STRAY, breaks


@kernel()
def _opens_with(data: np.ndarray, at: Long, word: np.ndarray) -> bool:
    if at + len(word) > len(data):
        return False
    for i in range(len(word)):  # noqa: SIM110
        if data[at + i] | 32 != word[i] | 32:
            return False
    return True


@kernel()
def frame(
    data: np.ndarray, line: int, delimiter: int, width: int, word: np.ndarray, final: bool
) -> tuple[np.ndarray, Any, int]:
    """The records that are not blank, the bytes consumed, and the next line's number.

    HAS_WORD marks a record with a field that begins with `word`: perhaps another header. A quote
    that opens after spaces is moved to the start of its field, where Arrow looks for it.
    """
    n = len(data)
    records, count, start = np.empty((n // 2 + 1, 5), np.int64), 0, np.int64(0)
    while start < n:
        at, fields, breaks, has_word = start, 0, 0, False
        while True:
            field = at
            fields += 1
            while at < n and data[np.uint64(at)] == _SPACE:
                at += 1
            quoted = at < n and data[np.uint64(at)] == _QUOTE
            has_word |= _opens_with(data, at + quoted, word)
            if quoted:
                opening = at
                at, inside = _after_quoted(data, at + 1, delimiter, final)
                if at < 0:
                    break
                breaks += inside
                data[opening], data[field] = _SPACE, _QUOTE
            while at < n:
                byte = data[np.uint64(at)]
                if byte == delimiter or byte == _LF or byte == _CR:  # noqa: SIM109
                    break
                at += 1
            if at == n or data[np.uint64(at)] != delimiter:
                break
            at += 1
        if at == _UNFINISHED:
            break
        if at == _STRAY or (breaks and fields != width):
            at, fields, breaks = start, -1, 0
            while at < n and data[at] not in (_CR, _LF):
                at += 1
        filled = start
        while filled < at and (data[filled] == delimiter or data[filled] in (_SPACE, _QUOTE, 9)):
            filled += 1
        if filled < at:
            records[count, START], records[count, END], records[count, LINE] = start, at, line
            records[count, FIELDS], records[count, HAS_WORD] = fields, has_word
            count += 1
        line += 1 + breaks
        start = at + 1 + (at + 1 < n and data[at] == _CR and data[at + 1] == _LF)
    return records[:count], min(start, n), line


@kernel()
def join_records(data: np.ndarray, records: np.ndarray) -> np.ndarray:
    out, at = np.empty(len(data) + 1, np.uint8), np.uint64(0)
    for record in records:
        for i in range(record[START], record[END]):
            out[at] = data[np.uint64(i)]
            at += np.uint64(1)
        out[at] = _LF
        at += np.uint64(1)
    return out[:at]
