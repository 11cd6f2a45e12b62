"""Arrow's own format, as a file (also called Feather) or as a stream."""

from collections.abc import Iterator

import pyarrow as pa

from ..block import Block
from .batches import blocks_of, layout_of
from .format import Format, LogFile, beginning_with


def _read_file(file: LogFile) -> Iterator[Block]:
    reader = pa.ipc.open_file(file.stream)
    if reader.num_record_batches:
        layout, fields = layout_of(reader.schema, file.options)
        only = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        reader = pa.ipc.open_file(file.stream, options=only)
        batches = map(reader.get_batch, range(reader.num_record_batches))
        yield from blocks_of(batches, file.source, layout)


def _read_streams(file: LogFile) -> Iterator[Block]:
    """Streams may have been joined end to end, and Arrow stops after one."""
    before = 0
    while file.stream.peek(1):  # type: ignore
        for batch in pa.ipc.open_stream(file.stream):
            yield from blocks_of(
                [batch], file.source, layout_of(batch.schema, file.options)[0], before
            )
            before += len(batch)


ARROW_FILE = Format("Arrow", beginning_with(rb"ARROW1\0"), _read_file, seeks=True)
ARROW_STREAM = Format("Arrow", beginning_with(rb"\xff\xff\xff\xff[\0-\xff]{3}\0"), _read_streams)
