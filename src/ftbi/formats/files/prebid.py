"""Files of Prebid events: one per line, or a single JSON document."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice

from ...schemas.errors import InputError
from ..block import Block
from ..layout import count_roles
from ..options import ReadOptions
from ..prebid.blocks import SHARES_NEEDED, EventReader
from ..prebid.lines import is_complete_json, is_prebid_event
from .decoding import TextStream, decode_head
from .format import HEAD_BYTES, Format, LogFile
from .json.scanner import JsonScanner

_FIRST_LINES, _BATCH_VALUES = 50, 1000
_DOCUMENT = re.compile(r"[\[{\s]*[\[{][ \t]*[\r\n]|\[\s*\{[^\n]*(,[ \t\r]*\n|$)")


def is_line_delimited(head: bytes, options: ReadOptions) -> bool:
    start = decode_head(head, options.encoding)
    return not _DOCUMENT.match(start) or is_complete_json(start.partition("\n")[0].encode())


def _has_header(start: bytes, options: ReadOptions) -> bool:
    """A user's own table may have an event in one of its columns."""
    first = start.partition(b"\n")[0][:4096].decode(errors="replace")
    names = options.header or (() if '":' in first else re.split(r'[,;\t|"\r]+', first))
    return count_roles(names, options) >= 3


def _recognises(head: bytes, options: ReadOptions) -> bool:
    """Complete JSON lines decide. If there are none, a fragment of an event is enough."""
    start = decode_head(head, options.encoding).encode()
    if b'"' not in start or _has_header(start, options):
        return False
    if not is_line_delimited(head, options):
        return bool(is_prebid_event(start[:-1]))
    lines = start.splitlines()[:_FIRST_LINES]
    results = [(is_prebid_event(line), is_complete_json(line)) for line in lines]
    complete = [is_event for is_event, is_json in results if is_json]
    return any(complete or (is_event for is_event, _ in results))


def is_tailable(head: bytes, options: ReadOptions) -> bool:
    """Whether it is UTF-8 event lines, or an incomplete first line that may become an event."""
    if b"\0" in head[:8] or not is_line_delimited(head, options):
        return False
    unfinished = b"\n" not in head and len(head) < HEAD_BYTES and not is_complete_json(head)
    return _recognises(head, options) or (unfinished and bool(re.match(rb"[\[{\d]", head)))


def _lines(text: TextStream) -> Iterator[list[tuple[int, bytes]]]:
    seen = 0
    for data in text.lines(fix_encoding=False):
        lines = data.splitlines() if b"\r" in data else data.removesuffix(b"\n").split(b"\n")
        yield [(n, line) for n, line in enumerate(lines, seen + 1) if line and not line.isspace()]
        seen += len(lines)


def _values(text: TextStream) -> Iterator[list[tuple[int, bytes]]]:
    values = JsonScanner(codecs.iterdecode(text.pieces(), "utf-8", "replace"))
    numbered = enumerate((raw.encode() for _, raw in values), 1)
    while batch := list(islice(numbered, _BATCH_VALUES)):
        yield batch


def _read(file: LogFile) -> Iterator[Block]:
    text, reader = (
        TextStream(file.stream, file.source, file.options.encoding),
        EventReader(file.options),
    )
    line_delimited = is_line_delimited(text.start().encode(), ReadOptions())
    for lines in _lines(text) if line_delimited else _values(text):
        for block in reader.blocks(file.source, lines):
            if SHARES_NEEDED in block.missing_columns:
                raise InputError(SHARES_NEEDED)
            yield block


def _is_floors_file(head: bytes, options: ReadOptions) -> bool:
    start = decode_head(head, options.encoding)
    return bool(options.published) and start[:1] == "{" and '"modelGroups"' in start


PREBID = Format("Prebid analytics", _recognises, _read)
FLOORS_FILE = Format(
    "floors", _is_floors_file, lambda f: iter([Block(f.source, skipped=[f.source])])
)
