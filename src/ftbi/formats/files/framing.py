"""Finds the record boundaries in delimited text, so that Arrow parses only valid records.

Arrow's reader cannot report the line number of a bad row, and after an unmatched quote it reads the
rest of the file as one field. Here an unmatched quote rejects only its own line. A record that is
invalid with doubled quotes is retried with backslash escapes, as Spark, Redshift and MySQL write
them.
"""

from typing import Any

import numpy as np

from ...kernels.jit import Long, kernel

# The columns of the records array. FIELDS is -1 for a record with an unmatched quote.
START, END, LINE, FIELDS, HAS_WORD, ESCAPED = range(6)
_QUOTE, _SPACE, _CR, _LF, _BACKSLASH = b'" \r\n\\'
_MAX_QUOTED_BYTES = 1 << 20
_BAD_QUOTE, _UNFINISHED = -1, -2


@kernel()
def _after_quoted(
    data: np.ndarray, at: Long, delimiter: int, final: bool, escaped: Long
) -> tuple[Long, int]:
    """Starts after an opening quote. Returns the field's end and its number of line breaks."""
    limit, breaks = at + _MAX_QUOTED_BYTES, 0
    while at < len(data) and not (breaks and at >= limit):
        byte = data[at]
        at += 1
        if escaped and byte == _BACKSLASH and at < len(data) and data[at] not in (_CR, _LF):
            at += 1
        elif byte == _QUOTE:
            if at == len(data) or data[at] != _QUOTE:
                while at < len(data) and data[at] == _SPACE:
                    at += 1
                ends = at == len(data) or data[at] == delimiter or data[at] in (_CR, _LF)
                return at if ends else _BAD_QUOTE, breaks
            at += 1
        elif byte == _CR or (byte == _LF and data[at - 2] != _CR):
            breaks += 1
    return _UNFINISHED if at == len(data) and not final else _BAD_QUOTE, breaks


@kernel()
def _is_escape(data: np.ndarray, at: Long, end: Long, delimiter: int) -> Any:
    """Whether the backslash at `at` is an escape. The one in \\N is not."""
    return at + 1 < end and (data[at + 1] == delimiter or data[at + 1] in (_QUOTE, _BACKSLASH))


@kernel()
def _starts_with(data: np.ndarray, at: Long, word: np.ndarray) -> bool:
    if at + len(word) > len(data):
        return False
    for i in range(len(word)):  # noqa: SIM110
        if data[at + i] | 32 != word[i] | 32:
            return False
    return True


@kernel()
def _escaped_record(
    data: np.ndarray, at: Long, delimiter: int, final: bool
) -> tuple[Long, int, int]:
    """Parses with backslash escapes. Returns the record's end, field count and line breaks."""
    fields = breaks = 0
    while True:
        fields += 1
        if at < len(data) and data[at] == _QUOTE:
            at, inner_breaks = _after_quoted(data, at + 1, delimiter, final, np.int64(1))
            if at < 0:
                return at, fields, breaks
            breaks += inner_breaks
        while at < len(data) and data[at] != delimiter and data[at] not in (_CR, _LF):
            at += 1 + (data[at] == _BACKSLASH and _is_escape(data, at, len(data), delimiter))
        if at == len(data) or data[at] != delimiter:
            return at, fields, breaks
        at += 1


@kernel()
def _line_end(data: np.ndarray, at: Long) -> tuple[Long, bool]:
    """Also returns whether the line has a backslash."""
    backslash = False
    while at < len(data) and data[at] not in (_CR, _LF):
        backslash |= data[at] == _BACKSLASH
        at += 1
    return at, backslash


@kernel()
def frame(
    data: np.ndarray, line: int, delimiter: int, width: int, word: np.ndarray, final: bool
) -> tuple[np.ndarray, Any, int]:
    """Returns the non-blank records, the bytes consumed and the next line number.

    HAS_WORD marks a record with a field that starts with `word`, which may be another header. An
    opening quote that follows spaces is moved to the start of its field, where Arrow expects it.
    """
    n = len(data)
    records, count, start = np.empty((n // 2 + 1, 6), np.int64), 0, np.int64(0)
    while start < n:
        at, fields, breaks, has_word = start, 0, 0, False
        while True:
            field = at
            fields += 1
            while at < n and data[np.uint64(at)] == _SPACE:
                at += 1
            quoted = at < n and data[np.uint64(at)] == _QUOTE
            has_word |= _starts_with(data, at + quoted, word)
            if quoted:
                opening = at
                at, inner_breaks = _after_quoted(data, at + 1, delimiter, final, np.int64(0))
                if at < 0:
                    break
                breaks += inner_breaks
                data[opening], data[field] = _SPACE, _QUOTE
            while at < n:
                byte = data[np.uint64(at)]
                if byte == delimiter or byte == _LF or byte == _CR:  # noqa: SIM109
                    break
                at += 1
            if at == n or data[np.uint64(at)] != delimiter:
                break
            at += 1
        escaped = False
        if at < 0 or breaks or fields != width:
            line_end, backslash = _line_end(data, start)
            if backslash or at == _BAD_QUOTE:
                end, escaped_fields, inner_breaks = _escaped_record(data, start, delimiter, final)
                escaped = (
                    end >= 0
                    and escaped_fields == width
                    and (inner_breaks < breaks or at < 0 or fields != width)
                )
                if escaped or end == _UNFINISHED:
                    at, fields, breaks = end, escaped_fields, inner_breaks
            if at == _UNFINISHED:
                break
            if at == _BAD_QUOTE or (breaks and fields != width):
                at, fields, breaks = line_end, -1, 0
        filled = start
        while filled < at and (data[filled] == delimiter or data[filled] in (_SPACE, _QUOTE, 9)):
            filled += 1
        if filled < at:
            records[count, START], records[count, END], records[count, LINE] = start, at, line
            records[count, FIELDS], records[count, HAS_WORD] = fields, has_word
            records[count, ESCAPED] = escaped
            count += 1
        line += 1 + breaks
        start = at + 1 + (at + 1 < n and data[at] == _CR and data[at + 1] == _LF)
    return records[:count], min(start, n), line


@kernel()
def _put_unescaped(
    out: np.ndarray, to: Long, data: np.ndarray, at: Long, end: Long, delimiter: int
) -> Long:
    """Writes the record with every field quoted and its inner quotes doubled."""
    while at <= end:
        quoted = at < end and data[at] == _QUOTE
        out[to], to, at = _QUOTE, to + 1, at + quoted
        while at < end and (quoted or data[at] != delimiter):
            if data[at] == _BACKSLASH and _is_escape(data, at, end, delimiter):
                at += 1
            elif quoted and data[at] == _QUOTE:
                at += 1
                if at == end or data[at] != _QUOTE:
                    quoted = False
                    continue
            if data[at] == _QUOTE:
                out[to], to = _QUOTE, to + 1
            out[to], to, at = data[at], to + 1, at + 1
        out[to], out[to + 1], to, at = _QUOTE, delimiter, to + 2, at + 1
    return to - 1


@kernel()
def join_records(data: np.ndarray, records: np.ndarray, delimiter: int) -> np.ndarray:
    growth = 3 if records[:, ESCAPED].any() else 1
    out, at = np.empty(growth * (len(data) + 1), np.uint8), np.uint64(0)
    for record in records:
        if record[ESCAPED]:
            start, end = record[START], record[END]
            at = np.uint64(_put_unescaped(out, np.int64(at), data, start, end, delimiter))
        else:
            for i in range(record[START], record[END]):
                out[at] = data[np.uint64(i)]
                at += np.uint64(1)
        out[at] = _LF
        at += np.uint64(1)
    return out[:at]
