"""Joins the lines of one body: one that Docker or Kubernetes has split, or indented JSON."""

import re
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import msgspec

from ..block import MAX_LINE_BYTES
from .lines import is_complete_json, may_hold_events
from .shippers import unescaped

Line = tuple[int, bytes]
"""A position, and the text there."""

_CRI = re.compile(rb"(\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)) (std(?:out|err)) ([PF]) ")
_MAY_BE_A_PIECE = re.compile(rb'\{(?!"eventType"|"type":"/)|\d{4}-\S+ std')
_OPENS = re.compile(rb"(?:[^\s{\[][^{\[]{0,60})?(?:\[ ?\{|[\[{])\s*$")
_MAX_OPENING_BYTES = 70
_MAX_PIECES, _MAX_ORPHANS, _MAX_INDENTED = 1024, 8, 100_000


class _Piece(NamedTuple):
    stream: bytes
    time: bytes
    text: bytes
    is_last: bool


class _DockerRecord(msgspec.Struct, gc=False):
    log: str
    stream: Literal["stdout", "stderr"]
    time: str = ""


_decode_docker_record = msgspec.json.Decoder(_DockerRecord).decode


def _piece(line: bytes) -> _Piece | None:
    if match := _CRI.match(line):
        return _Piece(match[2], match[1], line[match.end() :].rstrip(b"\r"), match[3] == b"F")
    try:
        if b'"std' not in line:
            return None
        record = _decode_docker_record(line)
        time, text = record.time.encode()[:40].replace(b"{", b""), record.log.encode()
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    # A shipper that has joined Docker's pieces may also have dropped the line ending.
    is_last = text.endswith(b"\n") or (may_hold_events(text) and _is_complete(text))
    return _Piece(record.stream.encode(), time, text, is_last or not text)


def _is_complete(text: bytes) -> bool:
    return is_complete_json(unescaped(text) or text)


def _line_of(pieces: list[tuple[int, _Piece]]) -> Line:
    return pieces[-1][0], b"%s %s" % (pieces[0][1].time, b"".join(p.text for _, p in pieces))


def finished_length(data: bytes, length: int) -> int:
    """Of the first `length` bytes, which are whole lines: up to any body that is not finished."""
    finished, end, closed = length, length, set[bytes]()
    for _ in range(_MAX_PIECES):
        start = data.rfind(b"\n", 0, max(end - 1, 0)) + 1
        if not end or not (piece := _piece(data[start:end].rstrip(b"\n"))):
            return finished
        if piece.is_last:
            closed.add(piece.stream)
        elif piece.stream not in closed:
            finished = start
        if b"stdout" in closed:  # Lines of stderr may come between a body's pieces.
            return finished
        end = start
    return length


class Reassembler:
    """For one log. A body has the position of its last line.

    Whatever turns out not to be part of a body is passed on, so an odd line costs no other.
    """

    def __init__(self) -> None:
        self._pieces: dict[bytes, list[tuple[int, _Piece]]] = {}
        self._indented: list[Line] = []

    def joined(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Keeps the pieces of an unfinished body for the next call."""
        for position, line in lines:
            piece = _piece(line) if _MAY_BE_A_PIECE.match(line) else None
            if piece:
                yield from self._give_up_indented()
                yield from self._add_piece(position, piece)
            elif self._indented or len(line) <= _MAX_OPENING_BYTES:
                yield from self._add_line(position, line)
            else:
                yield position, line

    def flush(self) -> Iterator[Line]:
        yield from self._give_up_indented()
        for stream in [*self._pieces]:
            yield from self._take(stream)

    def _add_piece(self, position: int, piece: _Piece) -> Iterator[Line]:
        # Messages are decoded again after a transient error.
        held = [each for each in self._pieces.get(piece.stream, ()) if each[0] < position]
        self._pieces[piece.stream] = held = [*held, (position, piece)]
        is_full = len(held) > _MAX_PIECES or len(held) * len(piece.text) > MAX_LINE_BYTES
        if piece.is_last and not any(each.text.strip() for _, each in held):
            del self._pieces[piece.stream]
        elif piece.is_last or is_full:
            yield from self._take(piece.stream)

    def _take(self, stream: bytes) -> list[Line]:
        """The first pieces may be those of a body whose writer was killed."""
        held = self._pieces.pop(stream)
        for start in range(min(len(held), _MAX_ORPHANS + 1) * (len(held) > 1)):
            if _is_complete(b"".join(piece.text for _, piece in held[start:])):
                return [_line_of(some) for some in (held[:start], held[start:]) if some]
        return [_line_of(held)]

    def _add_line(self, position: int, line: bytes) -> Iterator[Line]:
        if self._indented and len(self._indented) < _MAX_INDENTED and line[:1] in b" \t]}":
            self._indented.append((position, line))
            if line[:1] in b"]}" and not line.rstrip().endswith(b"{"):
                body = b"".join(text for _, text in self._indented)
                if is_complete_json(body):
                    self._indented = [(position, body)]
                yield from self._give_up_indented()
            return
        yield from self._give_up_indented()
        if len(line) <= _MAX_OPENING_BYTES and _OPENS.match(line):
            self._indented = [(position, line)]
        else:
            yield position, line

    def _give_up_indented(self) -> list[Line]:
        lines, self._indented = self._indented, []
        return lines
