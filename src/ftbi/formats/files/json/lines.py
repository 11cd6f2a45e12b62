"""Parses JSON lines, from a file or a batch of messages, into blocks."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ....schemas.chunks import as_array
from ....schemas.errors import InputError
from ...block import Block
from ...column_names import role_of
from ...layout import BIDS, try_layout
from ...options import ReadOptions
from ...python_records import TOO_DEEP, records_to_blocks
from ...values.arrays import combine_chunks, flatten, is_text, nulls
from ..decoding import NOT_TEXT, is_utf8
from .line_filter import mark_simple_lines
from .scanner import DECODER, NOT_JSON


def decode_line(line: bytes) -> Any:
    try:
        return DECODER.decode(line.decode("utf-8-sig"))
    except UnicodeDecodeError:
        return InputError(NOT_TEXT)
    except ValueError:
        return InputError(NOT_JSON)
    except RecursionError:
        return InputError(TOO_DEEP)


def find_simple_lines(lines: Sequence[bytes]) -> np.ndarray:
    ends = np.cumsum(np.fromiter(map(len, lines), np.int64, len(lines)) + 1) - 1
    return mark_simple_lines(as_array(b"\n".join(lines)), ends)


def _parse_with_arrow(
    source: str, lines: Sequence[bytes], positions: np.ndarray, options: ReadOptions
) -> Block | None:
    """The fast path, for the lines on which it is certain to agree with the slow path."""
    data, first = b"\n".join([*lines, b""]), decode_line(lines[0])
    if not isinstance(first, dict) or not is_utf8(data):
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
    objects = (role_of(field.name) for field in table.schema if pa.types.is_struct(field.type))
    if any(role and role.name != "revenue" for role in objects):
        return None  # Flattening would hide a null or an empty object in a recognised field.
    table = flatten(table)
    # An explicit schema puts its fields first, and the order of the algorithms matters.
    order = {name: index for index, name in enumerate(first)}
    names = sorted(table.column_names, key=lambda n: order.get(n.partition(".")[0], len(order)))
    layout = try_layout(names, options)
    if layout is None or table.num_rows != len(lines):
        return None
    columns = {name: combine_chunks(table[name]) for name in layout.columns}
    for name, column in columns.items():
        exact = is_text(column) or column.type in (pa.int64(), pa.null())
        if not (exact or (column.type == pa.float64() and name in layout.numbers)):
            return None
    # Arrow cannot tell a null from a missing field. For these columns the two are equivalent.
    optional = [layout.auction_id, layout.ad_unit, layout.split_unit, *layout.segment]
    optional += layout.numbers[: 2 * (layout.kind == BIDS)]
    if not any(amount.currency for amount in layout.amounts):
        optional += dict(layout.currencies)
    null_masks = [nulls(c) for name, c in columns.items() if c.null_count and name not in optional]
    if null_masks:
        complete = ~np.logical_or.reduce(null_masks)
        if 2 * complete.sum() <= len(complete):
            return None
        columns = {name: column.filter(complete) for name, column in columns.items()}
        lines, positions = [*compress(lines, complete)], positions[complete]
    return Block(source, layout, columns, positions, lambda rows: [lines[i].decode() for i in rows])


def json_blocks(
    source: str,
    lines: Sequence[bytes],
    positions: np.ndarray,
    options: ReadOptions,
    require_columns: bool,
    simple: np.ndarray | None = None,
) -> Iterator[Block]:
    """Each line is one record. `simple` is `find_simple_lines(lines)`, if already computed."""
    simple = find_simple_lines(lines) if simple is None else simple
    if 2 * simple.sum() > len(lines):
        fast_lines = lines if simple.all() else [*compress(lines, simple.tolist())]
        if block := _parse_with_arrow(source, fast_lines, positions[simple], options):
            yield block
            if len(block.positions) == len(lines):
                return
            rest = ~np.isin(positions, block.positions)
            lines, positions, require_columns = [*compress(lines, rest)], positions[rest], False
    records = (
        (position, decode_line(line), line.decode(errors="backslashreplace"))
        for position, line in zip(positions.tolist(), lines, strict=True)
    )
    yield from records_to_blocks(source, records, options, require_columns)
