"""Tail logs that are being appended to, through rotations.

A log is identified by a fingerprint, never by its name: its first bytes, and those just before the
offset that was reached. So it stays the same log when it is renamed, copied or compressed, and a
file that was emptied and begun again is a new one.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

from ...formats.block import BLOCK_BYTES, MAX_LINE_BYTES
from ...formats.errors import open_monitored, wrap_read_errors
from ...formats.files.compression import decompress
from ...formats.files.format import HEAD_BYTES
from ...formats.files.prebid import is_tailable
from ...formats.options import ReadOptions
from ...formats.prebid.lines import is_complete_json
from ...schemas.records import Json
from .. import storage

MAX_LOGS = 500
_FINGERPRINT_BYTES = 4096


class Span(NamedTuple):
    """The bytes up to `end`, with the wall clock and the lateness bound when they were read."""

    end: int
    late_before: int
    arrival: int


class Lines(NamedTuple):
    source: str
    numbered: list[tuple[int, bytes]]
    span: Span


class _Cursor(NamedTuple):
    source: str = ""
    offset: int = 0
    lines: int = 0
    first: str = ""
    last: str = ""
    """Digests of the log's first bytes, and of the last that were read."""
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


def _whole_lines(stream: BinaryIO, compressed: bool) -> Iterator[bytes]:
    """A half-written line is left for the next time, unless the file can grow no more."""
    pending = b""
    while data := stream.read(BLOCK_BYTES):
        pending += data
        end = pending.rfind(b"\n") + 1 or pending.rfind(b"\r") + 1
        if end := end or (len(pending) > MAX_LINE_BYTES and len(pending)):
            yield pending[:end]
            pending = pending[end:]
    if pending and (compressed or is_complete_json(pending)):
        yield pending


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
            yield decompress(raw)

    def probe(self, path: str) -> tuple[bool, bool]:
        """Whether it can be tailed, and whether it is compressed."""
        with self._opened(path) as (stream, compressed):
            head = stream.read(HEAD_BYTES)
        known = any(cursor.matches(head) for cursor in self._cursors)
        return known or is_tailable(head, self._reading), compressed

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
                if len(last := stream.read(size)) < size:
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
    ) -> bool:
        """Pass the new lines to `emit`, up to about `limit` bytes. Returns whether that was all."""
        with self._opened(path) as (stream, _):
            head = stream.read(_FINGERPRINT_BYTES)
        if (began := self._cursor_for(path, head)) is None:
            return True
        cursor, ended = began, True
        logged = next((p for p in self._to_recover if p.matches(head)), _Cursor())
        with self._opened(path) as (stream, compressed):
            _skip(
                stream, cursor.offset - (size := min(cursor.offset, _FINGERPRINT_BYTES)), compressed
            )
            if _digest(last := stream.read(size)) != cursor.last and cursor.offset:
                return False  # It was rotated just now.
            for data in _whole_lines(stream, compressed):
                head = (
                    head[: cursor.offset] if cursor.offset >= _FINGERPRINT_BYTES else last + data
                )[:_FINGERPRINT_BYTES]
                source = cursor.source or logged.source or f"{path}#{_digest(head)[:6]}"
                cursor, last = (
                    cursor._replace(source=source),
                    (last + data[-_FINGERPRINT_BYTES:])[-_FINGERPRINT_BYTES:],
                )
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
        return ended


def _emit_lines(
    cursor: _Cursor, data: bytes, span: Span, emit: Callable[[Lines], object]
) -> _Cursor:
    lines = data.split(b"\n") if b"\n" in data else data.split(b"\r")
    numbered = enumerate(lines, cursor.lines + 1)
    span = span._replace(end=cursor.offset + len(data))
    emit(Lines(cursor.source, [(n, line) for n, line in numbered if line.strip()], span))
    return cursor._replace(
        offset=span.end, lines=cursor.lines + len(lines) - 1, spans=(*cursor.spans, span)
    )
