"""Converts record batches to blocks, for the formats that Arrow reads."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from ..block import Block
from ..layout import Layout, find_layout
from ..options import ReadOptions
from ..values.arrays import UNCHECKED_TEXT, combine_chunks, flatten, is_text

BLOCK_ROWS = 1 << 18


def column_names(field: pa.Field) -> list[str]:
    """Nested fields have dotted names. Lists and maps are not columns."""
    if pa.types.is_struct(field.type):
        return [f"{field.name}.{name}" for inner in field.type for name in column_names(inner)]
    return [] if pa.types.is_nested(field.type) else [field.name]


def layout_from_schema(schema: pa.Schema, options: ReadOptions) -> tuple[Layout, list[int]]:
    """Also returns the indexes of the fields that hold the required columns."""
    names = [column_names(field) for field in schema]
    layout = find_layout(tuple(name for each in names for name in each), options)
    return layout, [number for number, each in enumerate(names) if {*each} & {*layout.columns}]


def _validate(column: pa.Array) -> pa.Array:
    """Raises if the column is corrupt. A value with invalid UTF-8 only rejects its own row."""
    data = column.buffers()[2] if is_text(column) else None
    # Faster than checking each value.
    is_ascii = data and np.frombuffer(data, np.uint8).max() < 128
    try:
        (column.view(pa.binary()) if is_ascii else column).validate(full=True)
    except pa.ArrowInvalid as error:
        if "UTF8" not in str(error):
            raise
        raw = column.cast(pa.binary())
        raw.validate(full=True)
        return UNCHECKED_TEXT.wrap_array(raw)
    return column


def batches_to_blocks(
    batches: Iterable[pa.RecordBatch],
    source: str,
    layout: Layout,
    rows_before: int = 0,
    stored_names: Mapping[str, str] | None = None,
) -> Iterator[Block]:
    """`stored_names` maps the layout's column names to the batches', where they differ."""
    stored_names = stored_names or {name: name for name in layout.columns}
    for batch in batches:
        batch.validate()
        table = flatten(pa.Table.from_batches([batch]))
        columns = {
            name: _validate(combine_chunks(table[path])) for name, path in stored_names.items()
        }
        for start in range(0, len(batch), BLOCK_ROWS):
            rows = np.arange(start, min(start + BLOCK_ROWS, len(batch)))
            sliced = {name: column.slice(start, len(rows)) for name, column in columns.items()}
            yield Block(source, layout, sliced, rows_before + 1 + rows)
        rows_before += len(batch)
