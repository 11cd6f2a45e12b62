"""Parquet, by row groups."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.errors import InputError
from ..block import Block
from ..extras import import_extra
from ..layout import find_layout
from .batches import BLOCK_ROWS, batches_to_blocks
from .format import Format, LogFile, magic_matcher

_PIECE_ROWS = 1 << 19
_MAX_COLUMN_BYTES = 8 << 30
_UNSUPPORTED = re.compile(r"(?i)not (yet )?(implemented|supported)|unsupported|unknown encoding")


def parquet_pieces(stream: BinaryIO) -> list[list[int]]:
    """Returns runs of row groups that can be read independently."""
    metadata, pieces, rows = pq.read_metadata(stream), [[]], 0
    for group in range(metadata.num_row_groups):
        if rows >= _PIECE_ROWS:
            pieces.append([])
            rows = 0
        pieces[-1].append(group)
        rows += metadata.row_group(group).num_rows
    return pieces


def _read_with_arrow(
    stream: BinaryIO, metadata: pq.FileMetaData, groups: Sequence[int], leaves: list[int]
) -> Iterator[pa.RecordBatch]:
    """Reads the first leaf as a dictionary if it was written as one, which is faster."""
    chunks = (metadata.row_group(group).column(leaves[0]) for group in groups)
    plain = any(name.startswith("DELTA") for chunk in chunks for name in chunk.encodings)
    file = pq.ParquetFile(
        stream,
        metadata=metadata,
        read_dictionary=[] if plain else leaves[:1],
        buffer_size=1 << 20,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
    )
    return file.reader.iter_batches(BLOCK_ROWS, list(groups), leaves, use_threads=False)


def _read_with_duckdb(
    stream: BinaryIO, paths: list[str], rows: range, arrow_error: Exception
) -> Iterator[pa.RecordBatch]:
    reason = f"this Parquet file uses something that Arrow lacks ({arrow_error})"
    duckdb = import_extra("duckdb", "duckdb", reason)
    offline = {"autoinstall_known_extensions": False, "threads": 1}
    with tempfile.NamedTemporaryFile() as copy, duckdb.connect(config=offline) as database:
        stream.seek(0)
        shutil.copyfileobj(stream, copy)
        copy.flush()
        try:
            database.execute("SET arrow_lossless_conversion = true")
            table = database.read_parquet(copy.name)
            fields = [n for n in table.columns if any(f"{p}.".startswith(f"{n}.") for p in paths)]
            table = table.select(", ".join('"' + name.replace('"', '""') + '"' for name in fields))
            yield from table.limit(len(rows), rows.start).to_arrow_reader(BLOCK_ROWS)
        except duckdb.Error as error:
            raise InputError(f"{reason}, and DuckDB cannot read it either ({error})") from None


def _batches(
    stream: BinaryIO,
    metadata: pq.FileMetaData,
    groups: Sequence[int],
    leaves: list[int],
    first: int,
) -> Iterator[pa.RecordBatch]:
    end = first + sum(metadata.row_group(group).num_rows for group in groups)
    try:
        for batch in _read_with_arrow(stream, metadata, groups, leaves):
            yield batch
            first += len(batch)
    except (OSError, pa.ArrowException) as error:
        if getattr(error, "errno", None) or not _UNSUPPORTED.search(str(error)):
            raise
        paths = [metadata.schema.column(leaf).path for leaf in leaves]
        yield from _read_with_duckdb(stream, paths, range(first, end), error)
    else:
        if first != end:
            raise OSError("it has fewer rows than its footer says")


def read_parquet(file: LogFile, renamed: Callable[[str], str | None] = str) -> Iterator[Block]:
    """`renamed` maps a stored column name to a lake table's name, or to None if it was dropped."""
    metadata = pq.read_metadata(file.stream)
    if not metadata.num_rows:
        return
    descriptors = [metadata.schema.column(leaf) for leaf in range(metadata.num_columns)]
    named = [
        (name, leaf)
        for leaf, column in enumerate(descriptors)
        if not column.max_repetition_level and (name := renamed(column.path))
    ]
    layout = find_layout(tuple(name for name, _ in named), file.options)
    leaves = {name: dict(named)[name] for name in layout.columns}
    groups = range(metadata.num_row_groups) if file.piece is None else file.piece
    for group in groups:
        for name, leaf in leaves.items():
            if metadata.row_group(group).column(leaf).total_uncompressed_size > _MAX_COLUMN_BYTES:
                limit = f"{_MAX_COLUMN_BYTES >> 30} GiB"
                raise InputError(f"{name} expands past {limit} in a row group")
    rows_before = sum(metadata.row_group(group).num_rows for group in range(groups[0]))
    batches = _batches(file.stream, metadata, groups, [*leaves.values()], rows_before)
    stored = {name: descriptors[leaf] for name, leaf in leaves.items()}
    paths = {name: column.path for name, column in stored.items()}
    for block in batches_to_blocks(batches, file.source, layout, rows_before, paths):
        # Spark's and Hive's legacy INT96 timestamps are in UTC, but carry no zone.
        if (name := layout.timestamp) in stored and stored[name].physical_type == "INT96":
            block.columns[name] = block.columns[name].cast(pa.timestamp("us", "UTC"), safe=False)
        yield block


PARQUET = Format("Parquet", magic_matcher(rb"PAR1"), read_parquet, needs_seek=True)
