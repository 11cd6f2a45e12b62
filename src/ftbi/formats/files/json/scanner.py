"""Scans JSON that is not one object per line: arrays, and indented or concatenated objects."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ....schemas.errors import InputError
from ...block import MAX_DECOMPRESSED_BYTES
from ...python_records import Number
from ..decoding import NOT_TEXT

DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, parse_constant=Number)
NOT_JSON = "not valid JSON"
_BETWEEN_RECORDS = re.compile(r"[\s,\ufeff\x1e\x1a\0]*")
_RECORD_PREFIX = re.compile(r'\{\s{0,80}"[^"\\{]{1,200}"')
_HOLDS_ROWS = re.compile(r'":\s*\[\s*[{\[]')
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOW = 1 << 16


def record_prefix(record: str) -> str | None:
    """Returns a record's text up to its first key, used to resynchronise after a corrupt record."""
    return match[0] if (match := _RECORD_PREFIX.match(record)) else None


class JsonScanner:
    """Yields each record with its text. An unparsable record is yielded as an InputError.

    The caller sets `prefix` once a record has proved to be a row and not a wrapper of rows.
    """

    def __init__(self, pieces: Iterator[str], prefix: str | None = None) -> None:
        # json counts lines for every error that it raises, so the buffer is kept small.
        self._pieces = (p[at : at + _WINDOW] for p in pieces for at in range(0, len(p), _WINDOW))
        self._buffer, self._at, self._has_more = "", 0, True
        self.prefix, self._count, self._indented = prefix, 0, False
        self.truncated = False

    def _fill(self, size: int) -> None:
        if self._has_more and len(self._buffer) - self._at < size:
            parts = [self._buffer[self._at :]]
            buffered = len(parts[0])
            while self._has_more and buffered < size + _WINDOW:
                parts.append(next(self._pieces, ""))
                buffered, self._has_more = buffered + len(parts[-1]), bool(parts[-1])
            self._buffer, self._at = "".join(parts), 0

    def _next_character(self) -> str:
        while True:
            self._fill(_WINDOW)
            gap = _BETWEEN_RECORDS.match(self._buffer, self._at)
            self._at = gap.end() if gap else self._at
            if self._at < len(self._buffer) or not self._has_more:
                return self._buffer[self._at : self._at + 1]

    def _decode_next(self) -> tuple[Any, int]:
        while True:
            try:
                return DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                unfinished = (
                    error.msg.startswith("Unterminated") or error.pos > len(self._buffer) - 12
                )
                if not (unfinished and self._has_more):
                    return self._skip_corrupt()
            except RecursionError:
                return self._skip_corrupt()
            if (size := len(self._buffer) - self._at) > MAX_DECOMPRESSED_BYTES:
                limit = f"{MAX_DECOMPRESSED_BYTES >> 20} MiB"
                raise InputError(f"a JSON object is over {limit} long; export JSON Lines")
            self._fill(min(4 * size + 1, MAX_DECOMPRESSED_BYTES + 1))

    def _skip_corrupt(self) -> tuple[InputError, int]:
        prefix = self.prefix or record_prefix(self._buffer[self._at : self._at + 400]) or '{"'
        self._fill(_WINDOW)
        starts = re.compile(rf"(?:\n|\}}[\s,]*)(?=\{{)|(?={re.escape(prefix)})")
        found = starts.search(self._buffer, self._at + 1)
        end = found.end() if found else len(self._buffer)
        # The skipped text counts as one rejected row, so it must not be a wrapper of many rows.
        wrapper = not self.prefix and _HOLDS_ROWS.search(self._buffer, self._at, end)
        if wrapper or (not found and (self._has_more or self._indented or not self._count)):
            raise InputError(
                f"record {self._count + 1} is cut off, {NOT_JSON} or nested too deeply"
            )
        self.truncated = not found
        return InputError(NOT_JSON), end

    def __iter__(self) -> Iterator[tuple[Any, str]]:
        in_array = False
        while character := self._next_character():
            if character == "[]"[in_array]:
                in_array, self._at = not in_array, self._at + 1
                continue
            value, end = self._decode_next()
            text, self._at, self._count = self._buffer[self._at : end], end, self._count + 1
            if isinstance(value, dict):
                self._indented = "\n" in text
            if not text.isascii() and _UNDECODED.search(text):
                if len(text) > _WINDOW:
                    raise InputError(NOT_TEXT)
                value, text = InputError(NOT_TEXT), _UNDECODED.sub("\ufffd", text)
            yield value, text.strip()
        if in_array:
            raise InputError(f"the file is cut off after record {self._count}")
