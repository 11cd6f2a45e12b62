"""JSON files: an object to a line, arrays, objects end to end, and rows in a wrapper."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ...schemas.errors import InputError
from ..block import Block
from ..layout import MissingColumns
from ..options import ReadOptions
from ..python_records import records_to_blocks
from .decoding import Text, start_of
from .format import Format, LogFile
from .json_text import decode_line, json_blocks, plain_among
from .json_values import Values, opening_of
from .json_wrappers import describes_an_export, rows_inside

_FIRST_RECORDS, _RECORDS_AT_ONCE = 1000, 50_000


def _whole_lines(start: str) -> list[str]:
    """Those of the first lines that are one object each. A damaged line costs only itself."""
    lines = [line.rstrip() for line in re.split(r"[\r\n]+", start, maxsplit=20)[:20]]
    return [
        line for line in lines if line[:1] == "{" and isinstance(decode_line(line.encode()), dict)
    ]


def _recognises(head: bytes, options: ReadOptions) -> bool:
    start = start_of(head, options.encoding)
    return bool(re.match(r'\x1e?\{\s*(["}{]|$)|\[\s*[{\]]', start) or _whole_lines(start))


def _taken_apart(line: bytes, opening: str | None) -> list[bytes]:
    """A line may hold several records, where a writer was cut off or files were joined."""
    try:
        values = list(Values(iter([line.decode()]), opening))
    except (InputError, UnicodeDecodeError):
        return [line]
    records = (isinstance(value, dict) for value, _ in values)
    return [text.encode() for _, text in values] if any(records) else [line]


def _read_lines(text: Text, file: LogFile, opening: str | None) -> Iterator[Block]:
    seen, must_fit = 0, True
    for data in text.lines():
        lines = [line.strip() for line in data.splitlines()]
        plain = plain_among(lines)
        odd = {
            row: _taken_apart(lines[row], opening)
            for row in np.flatnonzero(~plain).tolist()
            if lines[row]
        }
        if any(parts != [lines[row]] for row, parts in odd.items()):
            lines = [*chain.from_iterable(odd.get(row, [line]) for row, line in enumerate(lines))]
            plain = plain_among(lines)
        filled = np.flatnonzero(np.fromiter(map(len, lines), np.int64, len(lines)))
        if len(filled):
            some, positions = [*filter(None, lines)], seen + 1 + filled
            yield from json_blocks(
                file.source, some, positions, file.options, must_fit, plain[filled]
            )
            must_fit = False
        seen += len(lines)
        if data[-1:] not in b"\r\n" and isinstance(decode_line(lines[-1] or b"0"), InputError):
            warning = f"{file.source} looks cut off: it ends in the middle of line {seen}"
            yield Block(file.source, warnings=[warning])


def _unwrapped(values: Values, options: ReadOptions) -> Iterator[tuple[Any, Any]]:
    for value, text in values:
        rows = rows_inside(value, options) if "[" in text else None
        if not rows and not values.opening and isinstance(value, dict):
            values.opening = opening_of(text)
        yield from ((row, row) for row in rows) if rows else [(value, text)]


def _read_values(text: Text, file: LogFile) -> Iterator[Block]:
    values = Values(codecs.iterdecode(text.pieces(), "utf-8", "surrogateescape"))
    numbered = ((n, *record) for n, record in enumerate(_unwrapped(values, file.options), 1))
    records = list(islice(numbered, _FIRST_RECORDS))
    try:
        yield from records_to_blocks(file.source, records, file.options, must_fit=True)
    except MissingColumns as error:
        if len(records) > 1 or not describes_an_export(records[0][1], file.options):
            raise
        complaint = f"{file.source}: {error}"
        yield Block(file.source, passed_over=[file.source], missing_columns=[complaint])
    while records := list(islice(numbered, _RECORDS_AT_ONCE)):
        yield from records_to_blocks(file.source, records, file.options)
    if values.cut_off:
        yield Block(file.source, warnings=[f"{file.source} looks cut off: it ends inside a record"])


def _read(file: LogFile) -> Iterator[Block]:
    text = Text(file.stream, file.source, file.options.encoding)
    start = text.start()
    lines = _whole_lines(start)
    wrappers = any(rows_inside(decode_line(line.encode()), file.options) for line in lines)
    if len(lines) > 1 and not wrappers and not re.match(r"\[\s*\{|\{.*\[\s*\n", start):
        yield from _read_lines(text, file, opening_of(lines[0]))
    else:
        yield from _read_values(text, file)
    yield Block(file.source, warnings=text.warnings)


JSON = Format("JSON", _recognises, _read)
