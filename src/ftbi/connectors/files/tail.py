"""Tail logs that are being appended to, through rotations.

A log is identified by a fingerprint, never by its name: its first bytes, and those just before the
offset that was reached. So it stays the same log when it is renamed, copied or compressed, and a
file that was emptied and begun again is a new one.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO, NamedTuple

from ...formats.block import BLOCK_BYTES
from ...formats.errors import open_monitored, wrap_read_errors
from ...formats.files.event_logs import decompressed, numbered, whole_lines
from ...formats.files.format import HEAD_BYTES
from ...formats.files.prebid import may_become_event_lines
from ...formats.opening import is_event_log
from ...formats.options import ReadOptions
from ...formats.prebid.lines import may_hold_events
from ...formats.prebid.reassembly import Line
from ...schemas.records import Json
from .. import storage

MAX_LOGS = 500
_FINGERPRINT_BYTES = 4096
_MARKS, _MIN_MARK_BYTES = 3, 512


class Span(NamedTuple):
    """The bytes up to `end`, with the wall clock and the lateness bound when they were read."""

    end: int
    late_before: int
    arrival: int


class Lines(NamedTuple):
    source: str
    numbered: list[Line]
    span: Span


class _Cursor(NamedTuple):
    source: str = ""
    offset: int = 0
    lines: int = 0
    first: str = ""
    last: str = ""
    """Digests of the log's first bytes, and of the last that were read."""
    marks: Sequence[tuple[int, int, str]] = ()
    """The offset, size and digest of the first few events past its first bytes, since two logs can
    begin with the same long request."""
    spans: tuple[Span, ...] = ()
    """The recovery log: what was read since the last checkpoint."""

    def matches(self, head: bytes) -> bool:
        size = min(self.offset, _FINGERPRINT_BYTES)
        return len(head) >= size and _digest(head[:size]) == self.first


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def _skip(stream: BinaryIO, size: int, compressed: bool) -> None:
    if not compressed:
        stream.seek(size)
        return
    while size and (data := stream.read(min(size, BLOCK_BYTES))):
        size -= len(data)


class LogTailer:
    def __init__(self, reading: ReadOptions, position: Json) -> None:
        self._reading = reading
        self._cursors = [_Cursor(*saved) for saved in position.get("growing_logs", ())]
        self._to_recover: list[_Cursor] = []

    def to_json(self) -> Json:
        return {"growing_logs": [cursor[:-1] for cursor in self._cursors]} if self._cursors else {}

    def recovery_log(self) -> list[_Cursor]:
        return [cursor for cursor in (*self._to_recover, *self._cursors) if cursor.spans]

    def reset_recovery_log(self, previous_log: list[list]) -> None:
        self._cursors = [cursor._replace(spans=()) for cursor in self._cursors]
        self._to_recover = [
            _Cursor(*saved[:-1], spans=tuple(Span(*span) for span in saved[-1]))
            for saved in previous_log
        ]

    @property
    def recovering(self) -> bool:
        return bool(self._to_recover)

    def end_recovery(self) -> list[str]:
        """Returns the logs that were read before the crash, and have since been deleted."""
        gone, self._to_recover = self._to_recover, []
        return [cursor.source for cursor in gone]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        before = [*self._cursors], [*self._to_recover]
        try:
            yield
        except BaseException:
            self._cursors, self._to_recover = before
            raise

    @contextmanager
    def _opened(self, path: str) -> Iterator[tuple[BinaryIO, bool]]:
        with wrap_read_errors(path), open_monitored(lambda: storage.open(path), path) as raw:
            yield decompressed(raw, self._reading)

    def probe(self, path: str) -> tuple[bool, bool]:
        """Whether it can be tailed, and whether it is compressed."""
        with self._opened(path) as (stream, compressed):
            head = stream.read(HEAD_BYTES)
        known = any(cursor.matches(head) for cursor in self._cursors)
        if known or may_become_event_lines(head, self._reading):
            return True, compressed
        return is_event_log(partial(storage.open, path), path, self._reading), compressed

    def _has_marks(self, path: str, cursor: _Cursor) -> bool:
        """As far as the file goes."""
        for start, size, digest in cursor.marks:
            with self._opened(path) as (stream, compressed):
                _skip(stream, start, compressed)
                data = stream.read(size)
            # A line that ends sooner is another line, and not a part of this one.
            if (len(data) == size or b"\n" in data) and _digest(data) != digest:
                return False
        return True

    def _new_source(self, path: str, head: bytes) -> str:
        taken, source = {cursor.source for cursor in self._cursors}, f"{path}#{_digest(head)[:6]}"
        while source in taken:
            source = f"{path}#{_digest(source.encode(errors='replace'))[:6]}"
        return source

    def _cursor_for(self, path: str, head: bytes) -> _Cursor | None:
        """None for a partial copy, which is shorter than what has been read of its log."""
        matching = [cursor for cursor in self._cursors if cursor.matches(head)]
        for cursor in sorted(matching, key=lambda cursor: -cursor.offset):
            with self._opened(path) as (stream, compressed):
                _skip(
                    stream,
                    cursor.offset - (size := min(cursor.offset, _FINGERPRINT_BYTES)),
                    compressed,
                )
                last = stream.read(size)
            if len(last) < size and self._has_marks(path, cursor):
                return None
            if _digest(last) == cursor.last:
                return cursor
        return _Cursor()

    def read(
        self,
        path: str,
        late_before: int,
        arrival: int,
        emit: Callable[[Lines], object],
        limit: int = 0,
    ) -> tuple[str, bool]:
        """Pass the new lines to `emit`, up to about `limit` bytes.

        Returns the name of the log that the file holds, if any, and whether that was all.
        """
        with self._opened(path) as (stream, _):
            head = stream.read(_FINGERPRINT_BYTES)
        if (began := self._cursor_for(path, head)) is None:
            return "", True
        cursor, ended = began, True
        same = (p for p in self._to_recover if p.matches(head) and self._has_marks(path, p))
        logged = next(same, _Cursor())
        with self._opened(path) as (stream, compressed):
            _skip(
                stream, cursor.offset - (size := min(cursor.offset, _FINGERPRINT_BYTES)), compressed
            )
            if _digest(last := stream.read(size)) != cursor.last and cursor.offset:
                return cursor.source, False  # It was rotated just now.
            pieces = iter(partial(stream.read, BLOCK_BYTES), b"")
            for data in whole_lines(pieces, may_grow=not compressed):
                head = (
                    head[: cursor.offset] if cursor.offset >= _FINGERPRINT_BYTES else last + data
                )[:_FINGERPRINT_BYTES]
                source = cursor.source or logged.source or self._new_source(path, head)
                cursor = cursor._replace(source=source, marks=_marks(cursor, data))
                last = (last + data[-_FINGERPRINT_BYTES:])[-_FINGERPRINT_BYTES:]
                for span in (*logged.spans, Span(cursor.offset + len(data), late_before, arrival)):
                    if span.end > cursor.offset and data:
                        part, data = (
                            data[: span.end - cursor.offset],
                            data[span.end - cursor.offset :],
                        )
                        cursor = _emit_lines(cursor, part, span, emit)
                cursor = cursor._replace(first=_digest(head), last=_digest(last))
                if limit and cursor.offset - began.offset >= limit:
                    ended = False
                    break
        if cursor is not began:
            others = [other for other in self._cursors if other is not began]
            self._cursors = [*others[1 - MAX_LOGS :], cursor]
        if cursor.offset >= logged.offset:
            self._to_recover = [other for other in self._to_recover if other is not logged]
        return cursor.source, ended


def _marks(cursor: _Cursor, data: bytes) -> Sequence[tuple[int, int, str]]:
    marks, start = [*cursor.marks], 0
    while len(marks) < _MARKS and (end := data.find(b"\n", start) + 1):
        if cursor.offset + end > _FINGERPRINT_BYTES and may_hold_events(data[start:end]):
            # An indented event has many lines, and its first few are the same in every event.
            end = data.find(b"\n", max(end - 1, start + _MIN_MARK_BYTES)) + 1 or len(data)
            opening = data[start:end][:_FINGERPRINT_BYTES]
            marks.append((cursor.offset + start, len(opening), _digest(opening)))
        start = end
    return marks


def _emit_lines(
    cursor: _Cursor, data: bytes, span: Span, emit: Callable[[Lines], object]
) -> _Cursor:
    lines, count = numbered(data, cursor.lines)
    span = span._replace(end=cursor.offset + len(data))
    emit(Lines(cursor.source, lines, span))
    return cursor._replace(offset=span.end, lines=count, spans=(*cursor.spans, span))
