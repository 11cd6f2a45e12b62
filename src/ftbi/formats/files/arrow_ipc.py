"""Arrow IPC, as a file (also called Feather) or as a stream."""

from collections.abc import Iterator

import pyarrow as pa

from ..block import Block
from .batches import batches_to_blocks, layout_from_schema
from .format import Format, LogFile, magic_matcher


def _read_file(file: LogFile) -> Iterator[Block]:
    reader = pa.ipc.open_file(file.stream)
    if reader.num_record_batches:
        layout, fields = layout_from_schema(reader.schema, file.options)
        read_options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        reader = pa.ipc.open_file(file.stream, options=read_options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
        yield from batches_to_blocks(batches, file.source, layout)


def _read_streams(file: LogFile) -> Iterator[Block]:
    """Streams may be concatenated, and Arrow stops after the first."""
    rows_before = 0
    while file.stream.peek(1):  # type: ignore
        for batch in pa.ipc.open_stream(file.stream):
            yield from batches_to_blocks(
                [batch], file.source, layout_from_schema(batch.schema, file.options)[0], rows_before
            )
            rows_before += len(batch)


ARROW_FILE = Format("Arrow", magic_matcher(rb"ARROW1\0"), _read_file, needs_seek=True)
ARROW_STREAM = Format("Arrow", magic_matcher(rb"\xff\xff\xff\xff[\0-\xff]{3}\0"), _read_streams)
