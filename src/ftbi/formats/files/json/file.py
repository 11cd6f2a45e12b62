"""JSON files: JSON Lines, arrays, concatenated objects, and rows inside a wrapper object."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ....schemas.errors import InputError
from ...block import Block
from ...candidates import MissingColumns
from ...options import ReadOptions
from ...python_records import records_to_blocks
from ..decoding import TextStream, decode_head
from ..format import Format, LogFile
from .lines import decode_line, find_simple_lines, json_blocks
from .scanner import JsonScanner, record_prefix
from .wrappers import is_export_metadata, unwrap_rows

_FIRST_RECORDS, _BATCH_RECORDS = 1000, 50_000


def _object_lines(start: str) -> list[str]:
    """Returns those of the first lines that are complete objects. Corrupt lines are ignored."""
    lines = [line.rstrip() for line in re.split(r"[\r\n]+", start, maxsplit=20)[:20]]
    return [
        line for line in lines if line[:1] == "{" and isinstance(decode_line(line.encode()), dict)
    ]


def _recognises(head: bytes, options: ReadOptions) -> bool:
    start = decode_head(head, options.encoding)
    return bool(re.match(r'\x1e?\{\s*(["}{]|$)|\[\s*[{\]]', start) or _object_lines(start))


def _split_records(line: bytes, prefix: str | None) -> list[bytes]:
    """Splits a line into records, for when a writer was interrupted or files were concatenated."""
    try:
        values = list(JsonScanner(iter([line.decode()]), prefix))
    except (InputError, UnicodeDecodeError):
        return [line]
    records = (isinstance(value, dict) for value, _ in values)
    return [text.encode() for _, text in values] if any(records) else [line]


def _read_lines(text: TextStream, file: LogFile, prefix: str | None) -> Iterator[Block]:
    seen, require_columns = 0, True
    for data in text.lines():
        lines = [line.strip() for line in data.splitlines()]
        simple = find_simple_lines(lines)
        irregular = {
            row: _split_records(lines[row], prefix)
            for row in np.flatnonzero(~simple).tolist()
            if lines[row]
        }
        if any(parts != [lines[row]] for row, parts in irregular.items()):
            lines = [
                *chain.from_iterable(irregular.get(row, [line]) for row, line in enumerate(lines))
            ]
            simple = find_simple_lines(lines)
        non_empty = np.flatnonzero(np.fromiter(map(len, lines), np.int64, len(lines)))
        if len(non_empty):
            records, positions = [*filter(None, lines)], seen + 1 + non_empty
            yield from json_blocks(
                file.source, records, positions, file.options, require_columns, simple[non_empty]
            )
            require_columns = False
        seen += len(lines)
        if data[-1:] not in b"\r\n" and isinstance(decode_line(lines[-1] or b"0"), InputError):
            warning = f"{file.source} looks cut off: it ends in the middle of line {seen}"
            yield Block(file.source, warnings=[warning])


def _unwrap(values: JsonScanner, options: ReadOptions) -> Iterator[tuple[Any, Any]]:
    for value, text in values:
        rows = unwrap_rows(value, options) if "[" in text else None
        if not rows and not values.prefix and isinstance(value, dict):
            values.prefix = record_prefix(text)
        yield from ((row, row) for row in rows) if rows else [(value, text)]


def _read_values(text: TextStream, file: LogFile) -> Iterator[Block]:
    values = JsonScanner(codecs.iterdecode(text.pieces(), "utf-8", "surrogateescape"))
    numbered = ((n, *record) for n, record in enumerate(_unwrap(values, file.options), 1))
    records = list(islice(numbered, _FIRST_RECORDS))
    try:
        yield from records_to_blocks(file.source, records, file.options, require_columns=True)
    except MissingColumns as error:
        if len(records) > 1 or not is_export_metadata(records[0][1], file.options):
            raise
        message = f"{file.source}: {error}"
        yield Block(file.source, skipped=[file.source], missing_columns=[message])
    while records := list(islice(numbered, _BATCH_RECORDS)):
        yield from records_to_blocks(file.source, records, file.options)
    if values.truncated:
        yield Block(file.source, warnings=[f"{file.source} looks cut off: it ends inside a record"])


def _read(file: LogFile) -> Iterator[Block]:
    text = TextStream(file.stream, file.source, file.options.encoding)
    start = text.start()
    lines = _object_lines(start)
    wrappers = any(unwrap_rows(decode_line(line.encode()), file.options) for line in lines)
    if len(lines) > 1 and not wrappers and not re.match(r"\[\s*\{|\{.*\[\s*\n", start):
        yield from _read_lines(text, file, record_prefix(lines[0]))
    else:
        yield from _read_values(text, file)
    yield Block(file.source, warnings=text.warnings)


JSON = Format("JSON", _recognises, _read)
