"""Files of Prebid events: one per line, or a single JSON document."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ...schemas.errors import InputError
from ..block import Block
from ..options import ReadOptions
from ..prebid.blocks import SHARES_NEEDED, EventReader
from ..prebid.lines import is_complete_json, is_prebid_event
from ..prebid.reassembly import Line
from .decoding import TextStream, decode_head
from .event_logs import has_header, numbered, pieces_of, whole_lines
from .format import HEAD_BYTES, Format, LogFile
from .json.scanner import JsonScanner

_FIRST_LINES, _BATCH_VALUES = 50, 1000
_DOCUMENT = re.compile(r"[\[{\s]*[\[{][ \t]*[\r\n]|\[\s*\{[^\n]*(,[ \t\r]*\n|$)")


def is_line_delimited(head: bytes, options: ReadOptions) -> bool:
    start = decode_head(head, options.encoding)
    return not _DOCUMENT.match(start) or is_complete_json(start.partition("\n")[0].encode())


def _recognises(head: bytes, options: ReadOptions) -> bool:
    """Complete JSON lines decide. If there are none, a fragment of an event is enough."""
    start = decode_head(head, options.encoding).encode()
    if not (b'"' in start or b"\\x22" in start) or has_header(start, options):
        return False
    if not is_line_delimited(head, options):
        return bool(is_prebid_event(start[:-1], options))
    lines = start.splitlines()[:_FIRST_LINES]
    results = [(is_prebid_event(line, options), is_complete_json(line)) for line in lines]
    complete = [is_event for is_event, is_json in results if is_json]
    return any(complete or (is_event for is_event, _ in results))


def may_become_event_lines(head: bytes, options: ReadOptions) -> bool:
    """Whether it is UTF-8 event lines, or an incomplete first line that may become an event."""
    if b"\0" in head[:8] or not is_line_delimited(head, options):
        return False
    unfinished = b"\n" not in head and len(head) < HEAD_BYTES and not is_complete_json(head)
    return _recognises(head, options) or (unfinished and bool(re.match(rb"[\[{\d]", head)))


def _lines(pieces: Iterable[bytes]) -> Iterator[list[Line]]:
    seen = 0
    for data in whole_lines(pieces, may_grow=False):
        lines, seen = numbered(data, seen)
        yield lines


def _values(text: TextStream) -> Iterator[list[Line]]:
    values = JsonScanner(codecs.iterdecode(text.pieces(), "utf-8", "replace"))
    lines = enumerate((raw.encode() for _, raw in values), 1)
    while batch := list(islice(lines, _BATCH_VALUES)):
        yield batch


def _blocks(file: LogFile, batches: Iterator[list[Line]]) -> Iterator[Block]:
    reader = EventReader(file.options)
    for lines in chain(batches, [None]):
        for block in reader.blocks(file.source, lines or (), flush=lines is None):
            if SHARES_NEEDED in block.missing_columns:
                raise InputError(SHARES_NEEDED)
            yield block


def _read(file: LogFile) -> Iterator[Block]:
    text = TextStream(file.stream, file.source, file.options.encoding)
    line_delimited = is_line_delimited(text.start().encode(), ReadOptions())
    return _blocks(file, _lines(text.pieces()) if line_delimited else _values(text))


def _read_event_lines(file: LogFile) -> Iterator[Block]:
    """Only --encoding says how it is encoded, as a byte-order mark may be a visitor's."""
    if file.options.encoding:
        return _blocks(file, _lines(TextStream(file.stream, "", file.options.encoding).pieces()))
    return _blocks(file, _lines(pieces_of(file.stream)))


def _is_floors_file(head: bytes, options: ReadOptions) -> bool:
    start = decode_head(head, options.encoding)
    return bool(options.published) and start[:1] == "{" and '"modelGroups"' in start


PREBID = Format("Prebid analytics", _recognises, _read)
EVENT_LINES = PREBID._replace(read=_read_event_lines)
"""For a file that `event_logs` has recognised."""
FLOORS_FILE = Format(
    "floors", _is_floors_file, lambda f: iter([Block(f.source, skipped=[f.source])])
)
