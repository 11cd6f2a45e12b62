"""Recognises a log of Prebid events by any of its lines, and splits it into lines.

Anyone can post to a collector, so a log's first bytes say nothing about the rest.
"""

import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import BinaryIO

from ..block import BLOCK_BYTES, MAX_DECOMPRESSED_BYTES, MAX_LINE_BYTES
from ..layout import count_roles
from ..options import ReadOptions
from ..prebid.lines import is_complete_json, is_prebid_event, may_hold_events
from ..prebid.reassembly import Line, Reassembler, finished_length
from .archives import is_tar
from .compression import DECOMPRESSION_ERRORS, decompress, has_compression_magic
from .format import HEAD_BYTES

MAX_BODY_BYTES = 2 << 20
"""More than a collector takes in one request."""
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1f]")
_VOTING_LINES = 50


def pieces_of(stream: BinaryIO) -> Iterator[bytes]:
    """The first is small, as it is often all that is needed."""
    return chain([stream.read(HEAD_BYTES)], iter(lambda: stream.read(BLOCK_BYTES), b""))


def whole_lines(pieces: Iterable[bytes], may_grow: bool) -> Iterator[bytes]:
    """If the log may grow, a half-written line is left for the next time."""
    pending = b""
    for piece in pieces:
        cut = piece.rfind(b"\n") + 1 or len(piece)  # So that most pieces are copied only once.
        pending = b"".join((pending, memoryview(piece)[:cut]))
        end = pending.rfind(b"\n") + 1 or pending.rfind(b"\r") + 1
        end = end if end or len(pending) <= MAX_LINE_BYTES else len(pending)
        if end := finished_length(pending, end):
            yield pending[:end]
            pending = pending[end:]
        pending += piece[cut:]
    if pending and (not may_grow or (b"\n" not in pending and is_complete_json(pending))):
        yield pending


def numbered(data: bytes, lines_before: int) -> tuple[list[Line], int]:
    """The lines that are not blank, and the number of lines that have ended."""
    lines = data.split(b"\n" if b"\n" in data else b"\r")
    kept = [
        (n, line) for n, line in enumerate(lines, lines_before + 1) if line and not line.isspace()
    ]
    return kept, lines_before + len(lines) - 1


def has_header(start: bytes, options: ReadOptions) -> bool:
    """A user's own table may have an event in one of its columns."""
    first = start.partition(b"\n")[0][:4096].decode(errors="replace")
    names = options.header or (() if '":' in first else re.split(r'[,;\t|"\r]+', first))
    return count_roles(names, options) >= 3


def _ends_as_text(raw: BinaryIO) -> bool:
    """A collector ends each line, and no archive or compressed file ends so."""
    raw.seek(max(raw.seek(0, io.SEEK_END) - 16, 0))
    end = raw.read()
    raw.seek(0)
    return end.endswith(b"\n") or (end.isascii() and not _CONTROL.search(end))


def _lines_up_to(stream: BinaryIO, limit: int) -> Iterator[bytes]:
    while limit > 0 and (line := stream.readline(limit)):
        limit -= len(line)
        if not line.isspace():
            yield line.rstrip()


def _table_row(header: bytes, options: ReadOptions) -> re.Pattern[bytes]:
    """Matches a line in which the JSON is one of several values."""
    delimiters = bytes(c for c in b",;|\t" if options.header or c in header) or b","
    return re.compile(rb'"|[^{]*[%s]|.*\t' % delimiters)


def _has_event_lines(stream: BinaryIO, options: ReadOptions) -> bool:
    """An event that is only a part of a JSON document, or a table's value, is not a line."""
    lines = _lines_up_to(stream, 2 * MAX_LINE_BYTES if options.prebid else MAX_BODY_BYTES)
    first = next(lines, b"")
    table_row = _table_row(first, options) if has_header(first, options) else None

    def is_event(line: bytes, following: bytes) -> bool:
        if line[:1].isspace() or line[-1:] in b",[{" or not may_hold_events(line):
            return False
        in_document = following.lstrip()[:1] in (b"]", b"}", b",")
        in_table = table_row and table_row.match(line)
        return not (in_document or in_table) and bool(is_prebid_event(line, options))

    # One long line alone may be a document, which is better read value by value.
    bodies = (body.rstrip() for _, body in Reassembler().joined(enumerate(lines)))
    lines = chain([first] * (0 < len(first) <= HEAD_BYTES), bodies, [b""])
    votes = (is_event(*pair) for pair in pairwise(lines))
    if not any(votes):
        return False
    # With only --shares, it may as well be a table into which an event has strayed.
    later = [] if options.prebid else [*islice(votes, _VOTING_LINES)]
    return options.prebid or 2 * sum(later) > len(later)


def _begins_to_decompress(raw: BinaryIO) -> bool:
    raw.seek(0)
    try:
        decompress(io.BytesIO(raw.read(MAX_BODY_BYTES)))[0].read(1)
    except (*DECOMPRESSION_ERRORS, OSError):
        return False
    return True


def decompressed(raw: BinaryIO, options: ReadOptions) -> tuple[BinaryIO, bool]:
    """Like `decompress`, except for a log whose first line only begins as a compressed file."""
    if not (options.may_be_prebid and has_compression_magic(raw) and _ends_as_text(raw)):
        return decompress(raw)
    is_plain = _has_event_lines(raw, options) or not _begins_to_decompress(raw)
    raw.seek(0)
    return (raw, False) if is_plain else decompress(raw)


def is_short_text(raw: BinaryIO, options: ReadOptions, limit: int = MAX_BODY_BYTES) -> bool:
    """Whether, decompressed, it is within the limit and ends with a line ending."""
    stream, last = decompressed(raw, options)[0], b""
    while limit >= 0 and (data := stream.read(min(limit + 1, BLOCK_BYTES))):
        limit, last = limit - len(data), data[-1:]
    raw.seek(0)
    return limit >= 0 and last == b"\n"


def has_event_lines(raw: BinaryIO, options: ReadOptions) -> bool:
    """Whether it has Prebid's events in UTF-8, one to a line. It reads from `raw`."""
    is_text = _ends_as_text(raw)
    stream, is_compressed = decompressed(raw, options)
    head = stream.read(4096)
    raw.seek(0)
    if is_compressed:  # An archive has its members' lines as they are.
        is_text = not is_tar(head) or is_short_text(raw, options, MAX_DECOMPRESSED_BYTES)
    if _CONTROL.search(head) and not is_text:
        return False
    return _has_event_lines(decompressed(raw, options)[0], options)
