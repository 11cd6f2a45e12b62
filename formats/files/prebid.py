"""A file of Prebid's events: one to a line as both write them, or saved as one JSON document."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice

from ...schemas.errors import InputError
from ..analytics.blocks import SHARES_NEEDED, EventReader
from ..analytics.lines import is_prebids, is_whole
from ..block import Block
from ..layout import recognised
from ..options import ReadOptions
from .decoding import Text, start_of
from .format import HEAD_BYTES, Format, LogFile
from .json_values import Values

_FIRST_LINES, _VALUES_AT_ONCE = 50, 1000
_DOCUMENT = re.compile(r"[\[{\s]*[\[{][ \t]*[\r\n]|\[\s*\{[^\n]*(,[ \t\r]*\n|$)")


def is_by_line(head: bytes, options: ReadOptions) -> bool:
    start = start_of(head, options.encoding)
    return not _DOCUMENT.match(start) or is_whole(start.partition("\n")[0].encode())


def _has_header(start: bytes, options: ReadOptions) -> bool:
    """A table of the user's own may have an event in one of its columns."""
    first = start.partition(b"\n")[0][:4096].decode(errors="replace")
    names = options.header or (() if '":' in first else re.split(r'[,;\t|"\r]+', first))
    return recognised(names, options) >= 3


def _recognises(head: bytes, options: ReadOptions) -> bool:
    """A whole line of JSON has the last word. Failing that, even a scrap of an event counts."""
    start = start_of(head, options.encoding).encode()
    if b'"' not in start or _has_header(start, options):
        return False
    if not is_by_line(head, options):
        return bool(is_prebids(start[:-1]))
    lines = start.splitlines()[:_FIRST_LINES]
    verdicts = [(is_prebids(line), is_whole(line)) for line in lines]
    whole = [verdict for verdict, is_json in verdicts if is_json]
    return any(whole or (verdict for verdict, _ in verdicts))


def can_be_followed(head: bytes, options: ReadOptions) -> bool:
    """Lines of events in UTF-8; or as yet a part of one line, which may turn out to be one."""
    if b"\0" in head[:8] or not is_by_line(head, options):
        return False
    unfinished = b"\n" not in head and len(head) < HEAD_BYTES and not is_whole(head)
    return _recognises(head, options) or (unfinished and bool(re.match(rb"[\[{\d]", head)))


def _lines(text: Text) -> Iterator[list[tuple[int, bytes]]]:
    seen = 0
    for data in text.lines(mend=False):
        lines = data.splitlines() if b"\r" in data else data.removesuffix(b"\n").split(b"\n")
        yield [(n, line) for n, line in enumerate(lines, seen + 1) if line and not line.isspace()]
        seen += len(lines)


def _values(text: Text) -> Iterator[list[tuple[int, bytes]]]:
    values = Values(codecs.iterdecode(text.pieces(), "utf-8", "replace"))
    numbered = enumerate((written.encode() for _, written in values), 1)
    while some := list(islice(numbered, _VALUES_AT_ONCE)):
        yield some


def _read(file: LogFile) -> Iterator[Block]:
    text, reader = Text(file.stream, file.source, file.options.encoding), EventReader(file.options)
    by_line = is_by_line(text.start().encode(), ReadOptions())
    for lines in _lines(text) if by_line else _values(text):
        for block in reader.blocks(file.source, lines):
            if SHARES_NEEDED in block.missing_columns:
                raise InputError(SHARES_NEEDED)
            yield block


def _is_floors_file(head: bytes, options: ReadOptions) -> bool:
    start = start_of(head, options.encoding)
    return bool(options.published) and start[:1] == "{" and '"modelGroups"' in start


PREBID = Format("Prebid analytics", _recognises, _read)
FLOORS_FILE = Format(
    "floors", _is_floors_file, lambda f: iter([Block(f.source, passed_over=[f.source])])
)
