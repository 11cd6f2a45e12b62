"""How far each log that is still being written has been read.

A log is known by its content, never by its name: by its first bytes, and by those just before the
place that was reached. So it stays the same log when it is renamed, copied or compressed, and a
file that was emptied and begun again is a new one.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

from ..formats.analytics.lines import is_whole
from ..formats.block import BLOCK_BYTES, MAX_LINE_BYTES
from ..formats.failures import naming, watched
from ..formats.files.compression import expanded
from ..formats.files.format import HEAD_BYTES
from ..formats.files.prebid import can_be_followed
from ..formats.options import ReadOptions
from ..schemas.records import Json
from .storage import Storage

MOST_LOGS = 500
_MARKED = 4096


class Span(NamedTuple):
    """Bytes up to `end` were read when the clock said `arrival`, and were late before `floor`."""

    end: int
    floor: int
    arrival: int


class Lines(NamedTuple):
    source: str
    numbered: list[tuple[int, bytes]]
    span: Span


class _Place(NamedTuple):
    source: str = ""
    offset: int = 0
    lines: int = 0
    first: str = ""
    last: str = ""
    """Digests of the log's first bytes, and of the last that were read."""
    spans: tuple[Span, ...] = ()
    """Since the last snapshot."""

    def begins(self, head: bytes) -> bool:
        size = min(self.offset, _MARKED)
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
    held = b""
    while data := stream.read(BLOCK_BYTES):
        held += data
        end = held.rfind(b"\n") + 1 or held.rfind(b"\r") + 1
        if end := end or (len(held) > MAX_LINE_BYTES and len(held)):
            yield held[:end]
            held = held[end:]
    if held and (compressed or is_whole(held)):
        yield held


class GrowingLogs:
    def __init__(self, storage: Storage, reading: ReadOptions, position: Json) -> None:
        self._storage, self._reading = storage, reading
        self._places = [_Place(*saved) for saved in position.get("growing_logs", ())]
        self._before_a_crash: list[_Place] = []

    def to_json(self) -> Json:
        return {"growing_logs": [place[:-1] for place in self._places]} if self._places else {}

    def since_snapshot(self) -> list[_Place]:
        return [place for place in (*self._before_a_crash, *self._places) if place.spans]

    def begin_since_snapshot(self, before_a_crash: list[list]) -> None:
        self._places = [place._replace(spans=()) for place in self._places]
        self._before_a_crash = [
            _Place(*saved[:-1], spans=tuple(Span(*span) for span in saved[-1]))
            for saved in before_a_crash
        ]

    @property
    def redoing(self) -> bool:
        return bool(self._before_a_crash)

    def end_redoing(self) -> list[str]:
        """Gives the logs that were read before the crash, and have gone since."""
        gone, self._before_a_crash = self._before_a_crash, []
        return [place.source for place in gone]

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        before = [*self._places], [*self._before_a_crash]
        try:
            yield
        except BaseException:
            self._places, self._before_a_crash = before
            raise

    @contextmanager
    def _opened(self, path: str) -> Iterator[tuple[BinaryIO, bool]]:
        with naming(path), watched(lambda: self._storage.open(path), path) as raw:
            yield expanded(raw)

    def look_at(self, path: str) -> tuple[bool, bool]:
        """Whether it is such a log, and whether it is compressed."""
        with self._opened(path) as (stream, compressed):
            head = stream.read(HEAD_BYTES)
        known = any(place.begins(head) for place in self._places)
        return known or can_be_followed(head, self._reading), compressed

    def _place_in(self, path: str, head: bytes) -> _Place | None:
        """None for a copy that has less than we have read of its log."""
        alike = [place for place in self._places if place.begins(head)]
        for place in sorted(alike, key=lambda place: -place.offset):
            with self._opened(path) as (stream, compressed):
                _skip(stream, place.offset - (size := min(place.offset, _MARKED)), compressed)
                if len(last := stream.read(size)) < size:
                    return None
            if _digest(last) == place.last:
                return place
        return _Place()

    def read(
        self, path: str, floor: int, arrival: int, take: Callable[[Lines], object], most: int = 0
    ) -> bool:
        """Hand over the lines that are new, or about `most` bytes. Gives whether that was all."""
        with self._opened(path) as (stream, _):
            head = stream.read(_MARKED)
        if (began := self._place_in(path, head)) is None:
            return True
        place, ended = began, True
        again = next((p for p in self._before_a_crash if p.begins(head)), _Place())
        with self._opened(path) as (stream, compressed):
            _skip(stream, place.offset - (size := min(place.offset, _MARKED)), compressed)
            if _digest(last := stream.read(size)) != place.last and place.offset:
                return False  # It was rotated just now.
            for data in _whole_lines(stream, compressed):
                head = (head[: place.offset] if place.offset >= _MARKED else last + data)[:_MARKED]
                source = place.source or again.source or f"{path}#{_digest(head)[:6]}"
                place, last = place._replace(source=source), (last + data[-_MARKED:])[-_MARKED:]
                for span in (*again.spans, Span(place.offset + len(data), floor, arrival)):
                    if span.end > place.offset and data:
                        part, data = (
                            data[: span.end - place.offset],
                            data[span.end - place.offset :],
                        )
                        place = _hand_over(place, part, span, take)
                place = place._replace(first=_digest(head), last=_digest(last))
                if most and place.offset - began.offset >= most:
                    ended = False
                    break
        if place is not began:
            others = [other for other in self._places if other is not began]
            self._places = [*others[1 - MOST_LOGS :], place]
        if place.offset >= again.offset:
            self._before_a_crash = [other for other in self._before_a_crash if other is not again]
        return ended


def _hand_over(place: _Place, data: bytes, span: Span, take: Callable[[Lines], object]) -> _Place:
    lines = data.split(b"\n") if b"\n" in data else data.split(b"\r")
    numbered = enumerate(lines, place.lines + 1)
    span = span._replace(end=place.offset + len(data))
    take(Lines(place.source, [(n, line) for n, line in numbered if line.strip()], span))
    return place._replace(
        offset=span.end, lines=place.lines + len(lines) - 1, spans=(*place.spans, span)
    )
