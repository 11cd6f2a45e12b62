"""Joins the lines of one body: one that Docker or Kubernetes has split, or indented JSON."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from ..block import MAX_LINE_BYTES
from .lines import is_complete_json
from .shippers import unescaped

Line = tuple[int, bytes]
"""A position, and the text there."""

_DOCKER_START = b'{"log":"'
_DOCKER_END = re.compile(rb'","stream":"(\w{1,16})",(?:"attrs":\{[^{}]*\},)?"time":"([^"]*)"\}\s*$')
_CRI = re.compile(rb"(\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)) (std(?:out|err)) ([PF]) ")
_MAY_BE_A_PIECE = re.compile(rb'\{"log":"|\d{4}-\S+ std')
_OPENS = re.compile(rb"(?:[^\s{\[][^{\[]{0,60})?(?:\[ ?\{|[\[{])\s*$")
_MAX_OPENING_BYTES = 70
_MAX_PIECES, _MAX_ORPHANS, _MAX_INDENTED = 1024, 8, 100_000


class _Piece(NamedTuple):
    stream: bytes
    time: bytes
    text: bytes
    is_last: bool


def _piece(line: bytes) -> _Piece | None:
    if not line.startswith(_DOCKER_START):
        match = _CRI.match(line)
        text = line[match.end() :].rstrip(b"\r") if match else b""
        return match and _Piece(match[2], match[1], text, match[3] == b"F")
    if not (match := _DOCKER_END.search(line, max(line.rfind(b'","stream":"'), 0))):
        return None
    try:
        quoted = line[len(_DOCKER_START) - 1 : match.start() + 1]
        text = msgspec.json.decode(quoted, type=str).encode()
    except (msgspec.DecodeError, UnicodeError):
        return None
    return _Piece(match[1], match[2], text, text.endswith(b"\n") or not text or _is_whole(text))


def _is_whole(text: bytes) -> bool:
    """A shipper that has joined Docker's pieces may also have dropped the line ending."""
    return text.startswith((b'[{"eventType"', b'{"eventType"')) and is_complete_json(text)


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
            text = b"".join(piece.text for _, piece in held[start:])
            if is_complete_json(unescaped(text) or text):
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
