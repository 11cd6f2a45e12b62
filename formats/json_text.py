"""JSON Lines, JSON arrays, and batches of JSON messages."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ..schemas.errors import InputError
from .block import MAX_LINE_BYTES, MAX_NESTING, Block, flatten, is_text, whole
from .decoding import LINE_TOO_LONG, NOT_TEXT, Text, is_utf8
from .layout import BIDS, try_layout
from .options import ReadOptions
from .plain import TOO_DEEP, Number, records_to_blocks

_DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, parse_constant=Number)
_BETWEEN_RECORDS = re.compile(r"[\s,\ufeff]*")


def _decode(line: bytes) -> Any:
    try:
        return _DECODER.decode(line.decode("utf-8-sig"))
    except UnicodeDecodeError:
        return InputError(NOT_TEXT)
    except ValueError:
        return InputError("not valid JSON")
    except RecursionError:
        return InputError(TOO_DEEP)


def _one_object_each(lines: Sequence[bytes], data: bytes) -> bool:
    """Arrow pays no heed to line ends, and recurses without limit."""
    array = np.frombuffer(data, np.uint8)
    ends = np.cumsum(np.fromiter(map(len, lines), np.int64, len(lines)) + 1) - 1
    starts = np.append(0, ends[:-1] + 1)
    if not ((array[starts] == ord("{")).all() and (array[ends - 1] == ord("}")).all()):
        return False
    opened = np.flatnonzero(array | 32 == ord("{"))  # [ differs from { in that one bit.
    return np.diff(np.searchsorted(opened, np.append(0, ends))).max() <= MAX_NESTING


def _by_arrow(
    source: str, lines: Sequence[bytes], positions: np.ndarray, options: ReadOptions
) -> Block | None:
    """The quick way, wherever it is sure to give what the slow way would."""
    data, first = b"\n".join([*lines, b""]), _decode(lines[0])
    if not isinstance(first, dict) or not _one_object_each(lines, data) or not is_utf8(data):
        return None
    try:
        texts = pa.schema((name, pa.string()) for name, v in first.items() if type(v) is str)
        table = pyarrow.json.read_json(  # type: ignore
            pa.py_buffer(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),  # type: ignore
            pyarrow.json.ParseOptions(explicit_schema=texts),  # type: ignore
        )
    except (pa.ArrowException, UnicodeError):
        return None
    table = flatten(table)
    # An explicit schema puts its fields first, and the order of the algorithms matters.
    order = {name: index for index, name in enumerate(first)}
    names = sorted(table.column_names, key=lambda n: order.get(n.partition(".")[0], len(order)))
    layout = try_layout(names, options)
    if layout is None or table.num_rows != len(lines):
        return None
    columns = {name: whole(table[name]) for name in layout.columns}
    may_lack = [layout.auction_id, layout.amounts[1].column if layout.kind == BIDS else None]
    for name, column in columns.items():
        exact = is_text(column) or column.type in (pa.int64(), pa.null())
        if not (exact or (column.type == pa.float64() and name in layout.numbers)):
            return None
        if column.null_count and name not in may_lack:
            return None
    return Block(source, layout, columns, positions, lambda rows: [lines[i].decode() for i in rows])


def json_blocks(
    source: str, lines: Sequence[bytes], positions: np.ndarray, options: ReadOptions, must_fit: bool
) -> Iterator[Block]:
    if block := _by_arrow(source, lines, positions, options):
        yield block
        return
    records = (
        (position, _decode(line), line.decode(errors="backslashreplace"))
        for position, line in zip(positions.tolist(), lines, strict=True)
    )
    yield from records_to_blocks(source, records, options, must_fit)


def _read_lines(text: Text, source: str, options: ReadOptions) -> Iterator[Block]:
    seen, must_fit = 0, True
    for data in text.lines():
        lines = [line.strip() for line in data.splitlines()]
        sizes = np.fromiter(map(len, lines), np.int64, len(lines))
        positions = seen + 1 + np.flatnonzero(sizes)
        seen += len(lines)
        if len(positions):
            if sizes.max() > MAX_LINE_BYTES:
                raise InputError(LINE_TOO_LONG)
            yield from json_blocks(source, [*filter(None, lines)], positions, options, must_fit)
            must_fit = False
            if data[-1:] not in b"\r\n" and isinstance(_decode(lines[-1] or b"0"), InputError):
                warning = f"{source} looks cut off: it ends in the middle of line {seen}"
                yield Block(source, warnings=[warning])


def _values(text: Text) -> Iterator[tuple[int, Any, str]]:
    """The records of arrays, or of objects that are spread over lines."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    pieces, held, at, count, in_array, more = text.pieces(), "", 0, 0, False, True
    while True:
        while more and len(held) - at < MAX_LINE_BYTES:
            piece = next(pieces, None)
            more = piece is not None
            try:
                held, at = held[at:] + decoder.decode(piece or b"", not more), 0
            except UnicodeDecodeError:
                raise InputError(NOT_TEXT) from None
        if (gap := _BETWEEN_RECORDS.match(held, at)) and gap.end() > at:
            at = gap.end()
            if more and len(held) - at < MAX_LINE_BYTES:
                continue
        if at == len(held):
            if in_array:
                raise InputError(f"the file is cut off after record {count}")
            return
        if held[at] == "[]"[in_array]:
            in_array, at = not in_array, at + 1
            continue
        count += 1
        try:
            value, end = _DECODER.raw_decode(held, at)
        except (ValueError, RecursionError):
            raise InputError(
                f"record {count} is cut off, not valid JSON, nested too deeply or over 1 MiB long"
            ) from None
        yield count, value, held[at:end]
        at = end


def _is_json_lines(start: str) -> bool:
    """Told by the second line too, so that a damaged first one costs only itself."""
    first, second = [*(line.strip() for line in start.splitlines() if line.strip()), "", ""][:2]
    whole = [line.startswith("{") and line.endswith("}") for line in (first, second)]
    return whole[0] or (whole[1] and '":' in second and not first.endswith((",", "[")))


def is_json(start: str) -> bool:
    return bool(re.match(r"\{|\[\s*[{\]]", start)) or _is_json_lines(start)


def read_json(text: Text, source: str, options: ReadOptions) -> Iterator[Block]:
    if _is_json_lines(text.start()):
        yield from _read_lines(text, source, options)
    else:
        values, must_fit = _values(text), True
        while records := list(islice(values, 50_000)):
            yield from records_to_blocks(source, records, options, must_fit)
            must_fit = False
    yield Block(source, warnings=text.warnings)
