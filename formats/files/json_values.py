"""JSON that is not one object to a line: arrays, and objects that are indented or end to end."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ...schemas.errors import InputError
from ..block import MAX_EXPANDED_BYTES
from ..python_records import Number
from .decoding import NOT_TEXT

DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, parse_constant=Number)
NOT_JSON = "not valid JSON"
_BETWEEN_RECORDS = re.compile(r"[\s,\ufeff\x1e\x1a\0]*")
_OPENING = re.compile(r'\{\s{0,80}"[^"\\{]{1,200}"')
_HOLDS_ROWS = re.compile(r'":\s*\[\s*[{\[]')
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOW = 1 << 16


def opening_of(record: str) -> str | None:
    """How a record begins. After a damaged one, the next is found by that."""
    return match[0] if (match := _OPENING.match(record)) else None


class Values:
    """Gives each record with its text. One that cannot be read is an InputError.

    `opening` is to be set once a record has turned out to be a row, and not a wrapper of rows.
    """

    def __init__(self, pieces: Iterator[str], opening: str | None = None) -> None:
        # Python counts lines for each error that it raises, so little text is held at a time.
        self._pieces = (p[at : at + _WINDOW] for p in pieces for at in range(0, len(p), _WINDOW))
        self._held, self._at, self._more = "", 0, True
        self.opening, self._count, self._indented = opening, 0, False
        self.cut_off = False

    def _hold(self, size: int) -> None:
        if self._more and len(self._held) - self._at < size:
            parts = [self._held[self._at :]]
            held = len(parts[0])
            while self._more and held < size + _WINDOW:
                parts.append(next(self._pieces, ""))
                held, self._more = held + len(parts[-1]), bool(parts[-1])
            self._held, self._at = "".join(parts), 0

    def _next_character(self) -> str:
        while True:
            self._hold(_WINDOW)
            gap = _BETWEEN_RECORDS.match(self._held, self._at)
            self._at = gap.end() if gap else self._at
            if self._at < len(self._held) or not self._more:
                return self._held[self._at : self._at + 1]

    def _value(self) -> tuple[Any, int]:
        while True:
            try:
                return DECODER.raw_decode(self._held, self._at)
            except json.JSONDecodeError as error:
                unfinished = (
                    error.msg.startswith("Unterminated") or error.pos > len(self._held) - 12
                )
                if not (unfinished and self._more):
                    return self._damaged()
            except RecursionError:
                return self._damaged()
            if (size := len(self._held) - self._at) > MAX_EXPANDED_BYTES:
                limit = f"{MAX_EXPANDED_BYTES >> 20} MiB"
                raise InputError(f"a JSON object is over {limit} long; export JSON Lines")
            self._hold(min(4 * size + 1, MAX_EXPANDED_BYTES + 1))

    def _damaged(self) -> tuple[InputError, int]:
        opening = self.opening or opening_of(self._held[self._at : self._at + 400]) or '{"'
        self._hold(_WINDOW)
        starts = re.compile(rf"(?:\n|\}}[\s,]*)(?=\{{)|(?={re.escape(opening)})")
        found = starts.search(self._held, self._at + 1)
        end = found.end() if found else len(self._held)
        # What was skipped counts as one rejected row, so it must not be a wrapper full of them.
        wrapper = not self.opening and _HOLDS_ROWS.search(self._held, self._at, end)
        if wrapper or (not found and (self._more or self._indented or not self._count)):
            raise InputError(
                f"record {self._count + 1} is cut off, {NOT_JSON} or nested too deeply"
            )
        self.cut_off = not found
        return InputError(NOT_JSON), end

    def __iter__(self) -> Iterator[tuple[Any, str]]:
        in_array = False
        while character := self._next_character():
            if character == "[]"[in_array]:
                in_array, self._at = not in_array, self._at + 1
                continue
            value, end = self._value()
            text, self._at, self._count = self._held[self._at : end], end, self._count + 1
            if isinstance(value, dict):
                self._indented = "\n" in text
            if not text.isascii() and _UNDECODED.search(text):
                if len(text) > _WINDOW:
                    raise InputError(NOT_TEXT)
                value, text = InputError(NOT_TEXT), _UNDECODED.sub("\ufffd", text)
            yield value, text.strip()
        if in_array:
            raise InputError(f"the file is cut off after record {self._count}")
