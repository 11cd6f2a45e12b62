"""From Arrow's record batches to blocks, for the formats that Arrow reads."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from ..block import UNCHECKED_TEXT, Block, flatten, is_text, whole
from ..layout import Layout, find_layout
from ..options import ReadOptions

BLOCK_ROWS = 1 << 18


def column_names(field: pa.Field) -> list[str]:
    """Nested fields have dotted names. A list or a map is no column."""
    if pa.types.is_struct(field.type):
        return [f"{field.name}.{name}" for inner in field.type for name in column_names(inner)]
    return [] if pa.types.is_nested(field.type) else [field.name]


def layout_of(schema: pa.Schema, options: ReadOptions) -> tuple[Layout, list[int]]:
    """Also gives the numbers of the fields that hold the columns needed."""
    names = [column_names(field) for field in schema]
    layout = find_layout(tuple(name for each in names for name in each), options)
    return layout, [number for number, each in enumerate(names) if {*each} & {*layout.columns}]


def _sound(column: pa.Array) -> pa.Array:
    """Raises if the column is damaged. A cell that is not UTF-8 is only its row's trouble."""
    data = column.buffers()[2] if is_text(column) else None
    is_ascii = data and np.frombuffer(data, np.uint8).max() < 128  # Quicker than cell by cell.
    try:
        (column.view(pa.binary()) if is_ascii else column).validate(full=True)
    except pa.ArrowInvalid as error:
        if "UTF8" not in str(error):
            raise
        raw = column.cast(pa.binary())
        raw.validate(full=True)
        return UNCHECKED_TEXT.wrap_array(raw)
    return column


def blocks_of(
    batches: Iterable[pa.RecordBatch],
    source: str,
    layout: Layout,
    before: int = 0,
    stored: Mapping[str, str] | None = None,
) -> Iterator[Block]:
    """`stored` has the batches' names for the columns, where those differ from the layout's."""
    stored = stored or {name: name for name in layout.columns}
    for batch in batches:
        batch.validate()
        table = flatten(pa.Table.from_batches([batch]))
        columns = {name: _sound(whole(table[path])) for name, path in stored.items()}
        for start in range(0, len(batch), BLOCK_ROWS):
            rows = np.arange(start, min(start + BLOCK_ROWS, len(batch)))
            some = {name: column.slice(start, len(rows)) for name, column in columns.items()}
            yield Block(source, layout, some, before + 1 + rows)
        before += len(batch)
