"""Parquet, by row groups."""

from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..schemas.errors import InputError
from .block import Block, flatten, whole
from .layout import find_layout
from .options import ReadOptions

_BLOCK_ROWS = 1 << 18
_PIECE_ROWS = 1 << 21
_MAX_COLUMN_BYTES = 8 << 30


def parquet_pieces(stream: BinaryIO) -> list[list[int]]:
    """Runs of row groups that can be read apart."""
    metadata, pieces, rows = pq.read_metadata(stream), [[]], 0
    for group in range(metadata.num_row_groups):
        if rows >= _PIECE_ROWS:
            pieces.append([])
            rows = 0
        pieces[-1].append(group)
        rows += metadata.row_group(group).num_rows
    return pieces


def read_parquet(
    stream: BinaryIO, source: str, options: ReadOptions, groups: Sequence[int] | None
) -> Iterator[Block]:
    file = pq.ParquetFile(stream)
    metadata = file.metadata
    if not metadata.num_rows:
        return
    layout = find_layout(tuple(flatten(file.schema_arrow.empty_table()).column_names), options)
    leaves = {file.schema.column(index).path: index for index in range(metadata.num_columns)}
    if lists := [name for name in layout.columns if name not in leaves]:
        raise InputError(f"{lists[0]} holds lists or maps, not one value a row")
    groups = range(metadata.num_row_groups) if groups is None else groups
    for group in groups:
        for name in layout.columns:
            column = metadata.row_group(group).column(leaves[name])
            if column.total_uncompressed_size > _MAX_COLUMN_BYTES:
                raise InputError(
                    f"{name} expands past {_MAX_COLUMN_BYTES >> 30} GiB in a row group"
                )
    file = pq.ParquetFile(
        stream,
        metadata=metadata,
        read_dictionary=[layout.publisher],
        buffer_size=1 << 20,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
    )
    # Spark's and Hive's old timestamps are in UTC, but do not say so.
    in_utc = file.schema.column(leaves[layout.timestamp]).physical_type == "INT96"
    before = sum(metadata.row_group(group).num_rows for group in range(groups[0]))
    for batch in file.iter_batches(_BLOCK_ROWS, list(groups), layout.columns, use_threads=False):
        table = flatten(pa.Table.from_batches([batch]))
        table.validate(full=True)
        columns = {name: whole(table[name]) for name in layout.columns}
        if in_utc:
            columns[layout.timestamp] = columns[layout.timestamp].cast(pa.timestamp("us", "UTC"))
        yield Block(source, layout, columns, before + 1 + np.arange(len(batch)))
        before += len(batch)
