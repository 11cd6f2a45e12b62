"""CSV, TSV and other delimited text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...schemas.chunks import as_array
from ...schemas.errors import InputError
from ...schemas.records import Rejection
from ..block import Block
from ..candidates import MissingColumns
from ..layout import Layout, count_roles, find_layout
from ..options import ReadOptions
from ..values.arrays import combine_chunks
from .decoding import NOT_TEXT, TextStream, decode_head, is_utf8
from .format import Format, LogFile
from .framing import END, ESCAPED, FIELDS, HAS_WORD, LINE, START, frame, join_records
from .headers import ABOVE_HEADER, MAX_TITLE_ROWS, find_header, looks_like_data, read_title

_DELIMITERS = ",;\t|^\x01"
_HEADER_SEARCH_BYTES = 1 << 15


class _Header(NamedTuple):
    delimiter: str
    names: Sequence[str]
    layout: Layout


def _split_fields(lines: Sequence[bytes], delimiter: str) -> tuple[list[str], int]:
    """Returns the first record's fields, and the number of lines that it spans."""
    if max(map(len, lines)) > csv.field_size_limit():
        run = b'[^%b"\r\n]+' % re.escape(delimiter.encode())
        lines = [re.sub(run, lambda found: found[0][:1000], line) for line in lines]
    text = (line.decode(errors="replace") for line in lines)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        return [value.strip() for value in next(reader, [])], reader.line_num
    except csv.Error:
        return [], 1


def _given_header(data: bytes, options: ReadOptions) -> _Header:
    """Picks the delimiter that splits the most records into as many fields as --header has."""
    layout, given = find_layout(options.header, options), options.header
    headers = [
        _Header(delimiter, names, layout)
        for names in (given, (*given, ""))
        for delimiter in _DELIMITERS
    ]

    def count_matching(header: _Header) -> int:
        records = _frame(data, 1, header, True)[1]
        ends = records[records[:, FIELDS] == len(header.names), END]
        # Some writers end every row with a trailing delimiter.
        return sum(header.names is given or data[end - 1] == ord(header.delimiter) for end in ends)

    if not layout.columns or not count_matching(best := max(headers, key=count_matching)):
        raise InputError(f"--header has {len(given)} names, and no line has that many cells")
    return best


def _frame(
    data: bytes, line: int, header: _Header, final: bool
) -> tuple[np.ndarray, np.ndarray, int, int]:
    layout, array = header.layout, as_array(data).copy()
    name = layout.timestamp if layout.timestamp in header.names else layout.columns[0]
    word = as_array(name.encode(errors="replace"))
    return array, *frame(array, line, ord(header.delimiter), len(header.names), word, final)


def _read_header(
    lines: list[bytes], source: str, options: ReadOptions
) -> tuple[_Header, int, Block]:
    """Returns the header, the number of lines up to its end, and any data rows above it."""

    def candidates() -> Iterator[tuple[tuple[int, int, str], list[str]]]:
        for at in islice((at for at, line in enumerate(lines) if line.strip()), MAX_TITLE_ROWS):
            for delimiter in _DELIMITERS:
                values, line_count = _split_fields(lines[at : at + 20], delimiter)
                yield (at, at + line_count, delimiter), values

    (first, after, delimiter), names, layout = find_header(candidates(), options)
    # Some writers end the header, or every row, with a trailing delimiter.
    rows = [
        _split_fields([line], delimiter)[0] for line in lines[after : after + 20] if line.strip()
    ]
    if rows and all(len(row) == len(names) + 1 and not row[-1] for row in rows):
        names = [*names, ""]
    elif rows and not names[-1] and all(len(row) == len(names) - 1 for row in rows):
        names = names[:-1]
    above = [
        Rejection(
            source=source, position=at, reason=ABOVE_HEADER, row=_to_text(line).rstrip("\r\n")
        )
        for at, line in enumerate(lines[:first], 1)
        if looks_like_data(_split_fields([line], delimiter)[0], layout)
    ]
    layout, warnings = read_title(map(_to_text, lines[:first]), layout, options)
    block = Block(source, layout, rejected=above, warnings=warnings)
    return _Header(delimiter, names, layout), after, block


def _to_text(record: bytes) -> str:
    return record.decode(errors="backslashreplace")


def _parse(data: np.ndarray, records: np.ndarray, header: _Header) -> dict[str, pa.Array]:
    wanted = {name: str(header.names.index(name)) for name in header.layout.columns}
    gaps = records[1:, START] - records[:-1, END]
    if records[:, ESCAPED].any() or gaps.max(initial=0) > len(b"\r\n"):
        joined = join_records(data, records, ord(header.delimiter))
    else:
        joined = data[records[0, START] : records[-1, END] + 1]
    table = pyarrow.csv.read_csv(  # type: ignore
        pa.py_buffer(joined),
        pyarrow.csv.ReadOptions(  # type: ignore
            column_names=[str(index) for index in range(len(header.names))],
            use_threads=False,
            block_size=len(joined) + 1,
        ),
        pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True),  # type: ignore
        pyarrow.csv.ConvertOptions(  # type: ignore
            include_columns=list(wanted.values()),
            column_types=dict.fromkeys(wanted.values(), pa.string()),
            check_utf8=False,
        ),
    )
    if table.num_rows != len(records):
        raise InputError(f"the quoting after line {records[0, LINE]} cannot be followed")
    return {name: combine_chunks(table[index]) for name, index in wanted.items()}


def _block(
    source: str, data: bytes, array: np.ndarray, records: np.ndarray, header: _Header
) -> Block:
    width, rejected, warnings = len(header.names), [], []
    valid = records[:, FIELDS] == width
    if len(records) and not is_utf8(data):
        valid &= [is_utf8(data[start:end]) for start, end in records[:, :2].tolist()]
    for start, end, line, fields, *_ in records[~valid].tolist():
        reason = "the line has fewer cells than the header"
        if fields >= width:
            reason = NOT_TEXT if fields == width else "the line has more cells than the header"
        elif fields < 0:
            reason = "the line has a stray quote"
        rejected.append(
            Rejection(source=source, position=line, reason=reason, row=_to_text(data[start:end]))
        )
        if end == len(data) and fields < width:
            warnings.append(f"{source} looks cut off: it ends in the middle of line {line}")
    records = records[valid] if rejected else records
    return Block(
        source,
        header.layout if len(records) else None,
        _parse(array, records, header) if len(records) else {},
        records[:, LINE],
        lambda rows: [_to_text(data[start:end]) for start, end in records[rows, :2].tolist()],
        rejected,
        warnings,
        semicolons=header.delimiter == ";",
    )


def _find_repeated_headers(
    data: bytes, records: np.ndarray, header: _Header, options: ReadOptions
) -> tuple[np.ndarray, _Header | None]:
    """Finds the repeated headers of concatenated files, up to the first that differs."""
    repeats = []
    for row in np.flatnonzero(records[:, HAS_WORD]):
        names, _ = _split_fields([data[records[row, START] : records[row, END]]], header.delimiter)
        if count_roles(names, options) >= 3:
            repeats.append(row)
            if [*filter(None, names)] != [*filter(None, header.names)]:
                layout = find_layout(tuple(names), options)
                return np.array(repeats), _Header(header.delimiter, names, layout)
    return np.array(repeats, np.int64), None


def _read(file: LogFile) -> Iterator[Block]:
    source, options = file.source, file.options
    text = TextStream(file.stream, source, options.encoding)
    blocks, data = text.lines(), b""
    while len(data) < _HEADER_SEARCH_BYTES and (more := next(blocks, None)) is not None:
        data += more
    if not data.strip():
        return
    lines = data[: 64 * _HEADER_SEARCH_BYTES].splitlines(keepends=True)
    try:
        header, line, above = _read_header(lines, source, options)
    except MissingColumns as error:
        if error.roles_found >= 3 and len(data.strip().splitlines()) == 1:
            return  # A header with no rows need not have this run's algorithms.
        if not options.header:
            raise
        header, line, above = _given_header(b"".join(lines[:200]), options), 0, Block(source)
    data, line = data[sum(map(len, lines[:line])) :], line + 1
    yield above._replace(layout=header.layout if data.strip() else None)
    repeated_at = list[int]()
    for more in chain([b""], blocks, [None]):
        data += more or b""
        while data:
            array, records, consumed, line = _frame(data, line, header, more is None)
            repeats, new_header = _find_repeated_headers(data, records, header, options)
            if new_header:
                consumed, line = records[repeats[-1], [END, LINE]].tolist()
                records = records[: repeats[-1] + 1]
            if len(repeats):
                repeated_at = [*repeated_at, *records[repeats, LINE].tolist()]
                records = np.delete(records, repeats, axis=0)
            yield _block(source, data, array, records, header)._replace(
                repeated_headers=repeated_at
            )
            data, header = data[consumed:], new_header or header
            if not new_header:
                break
    yield Block(source, warnings=text.warnings)


def _is_text(head: bytes, options: ReadOptions) -> bool:
    start = decode_head(head, options.encoding)[:1000]
    return len(re.findall("[\x02-\x08\x0e-\x19]", start)) <= 1 + len(start) // 50


DELIMITED = Format("CSV", _is_text, _read)
