"""CSV, TSV and their kin."""

import csv
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..schemas.chunks import as_array
from ..schemas.errors import InputError
from ..schemas.records import Rejection
from .block import MAX_LINE_BYTES, Block, whole
from .decoding import LINE_TOO_LONG, NOT_TEXT, Text, is_utf8
from .framing import END, FIELDS, HAS_WORD, LINE, START, frame, join_records
from .headers import ABOVE_HEADER, MAX_TITLE_ROWS, find_header, looks_like_data
from .layout import Layout, find_layout, recognised
from .options import ReadOptions

_DELIMITERS = ",;\t|^"
_HEADER_SEARCH_BYTES = 1 << 15


class _Header(NamedTuple):
    delimiter: str
    names: Sequence[str]
    layout: Layout


def _cells(lines: Sequence[bytes], delimiter: str) -> tuple[list[str], int]:
    """The first record's cells, and how many lines it takes."""
    text = (line.decode(errors="replace") for line in lines)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader, [])], reader.line_num
    except csv.Error:
        return [], 1


def _read_header(
    lines: list[bytes], source: str, options: ReadOptions
) -> tuple[_Header, int, Block]:
    """The header, the lines that it ends after, and any data that stood above it."""

    def candidates() -> Iterator[tuple[tuple[int, int, str], list[str]]]:
        for at in islice((at for at, line in enumerate(lines) if line.strip()), MAX_TITLE_ROWS):
            for delimiter in _DELIMITERS:
                cells, taken = _cells(lines[at : at + 20], delimiter)
                yield (at, at + taken, delimiter), cells

    (first, after, delimiter), names, layout = find_header(candidates(), options)
    # Some writers end the header, or else every row, with one more separator.
    rows = [_cells([line], delimiter)[0] for line in lines[after : after + 20] if line.strip()]
    if rows and all(len(row) == len(names) + 1 and not row[-1] for row in rows):
        names = [*names, ""]
    elif rows and not names[-1] and all(len(row) == len(names) - 1 for row in rows):
        names = names[:-1]
    above = [
        Rejection(source=source, position=at, reason=ABOVE_HEADER, row=_shown(line).rstrip("\r\n"))
        for at, line in enumerate(lines[:first], 1)
        if looks_like_data(_cells([line], delimiter)[0], layout)
    ]
    return _Header(delimiter, names, layout), after, Block(source, layout, rejected=above)


def _shown(record: bytes) -> str:
    return record.decode(errors="backslashreplace")


def _parse(data: np.ndarray, records: np.ndarray, header: _Header) -> dict[str, pa.Array]:
    wanted = {name: str(header.names.index(name)) for name in header.layout.columns}
    joined = join_records(data, records)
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
    return {name: whole(table[index]) for name, index in wanted.items()}


def _block(
    source: str, data: bytes, array: np.ndarray, records: np.ndarray, header: _Header
) -> Block:
    if len(records) and (records[:, END] - records[:, START]).max() > MAX_LINE_BYTES:
        raise InputError(LINE_TOO_LONG)
    width, rejected, warnings = len(header.names), [], []
    sound = records[:, FIELDS] == width
    if not is_utf8(data):
        sound &= [is_utf8(data[start:end]) for start, end in records[:, :2].tolist()]
    for start, end, line, fields, _ in records[~sound].tolist():
        reason = "the line has fewer cells than the header"
        if fields >= width:
            reason = NOT_TEXT if fields == width else "the line has more cells than the header"
        elif fields < 0:
            reason = "the line has a stray quote"
        rejected.append(
            Rejection(source=source, position=line, reason=reason, row=_shown(data[start:end]))
        )
        if end == len(data) and fields < width:
            warnings.append(f"{source} looks cut off: it ends in the middle of line {line}")
    records = records[sound] if rejected else records
    return Block(
        source,
        header.layout if len(records) else None,
        _parse(array, records, header) if len(records) else {},
        records[:, LINE],
        lambda rows: [_shown(data[start:end]) for start, end in records[rows, :2].tolist()],
        rejected,
        warnings,
        header.delimiter == ";",
    )


def _later_headers(
    data: bytes, records: np.ndarray, header: _Header, options: ReadOptions
) -> tuple[np.ndarray, _Header | None]:
    """Where files were joined: which records repeat the header, up to one that differs from it."""
    repeats = []
    for row in np.flatnonzero(records[:, HAS_WORD]):
        names, _ = _cells([data[records[row, START] : records[row, END]]], header.delimiter)
        if recognised(names, options) >= 3:
            repeats.append(row)
            if [*filter(None, names)] != [*filter(None, header.names)]:
                return np.array(repeats), _Header(
                    header.delimiter, names, find_layout(tuple(names), options)
                )
    return np.array(repeats, np.int64), None


def read_delimited(text: Text, source: str, options: ReadOptions) -> Iterator[Block]:
    blocks, data = text.lines(), b""
    while len(data) < _HEADER_SEARCH_BYTES and (more := next(blocks, None)) is not None:
        data += more
    if not data.strip():
        return
    lines = data[: 2 * MAX_LINE_BYTES].splitlines(keepends=True)
    header, line, above = _read_header(lines, source, options)
    data, line = data[sum(map(len, lines[:line])) :], line + 1
    yield above._replace(layout=None)
    for more in chain([b""], blocks, [None]):
        data += more or b""
        while data:
            array, word = as_array(data).copy(), as_array(header.layout.timestamp.encode())
            records, consumed, line = frame(
                array, line, ord(header.delimiter), len(header.names), word, more is None
            )
            repeats, other = _later_headers(data, records, header, options)
            if other:
                consumed, line = records[repeats[-1], [END, LINE]].tolist()
                records = records[: repeats[-1] + 1]
            if len(repeats):
                records = np.delete(records, repeats, axis=0)
            yield _block(source, data, array, records, header)
            data, header = data[consumed:], other or header
            if not other:
                break
    yield Block(source, warnings=text.warnings)
