"""ORC, by stripes."""

import os
from collections.abc import Iterator
from importlib import resources

from ..block import Block
from .batches import batches_to_blocks, layout_from_schema
from .format import Format, LogFile, magic_matcher


def _read(file: LogFile) -> Iterator[Block]:
    from pyarrow.orc import ORCFile

    if not os.path.isdir("/usr/share/zoneinfo"):  # The library looks up the writer's time zone.
        os.environ.setdefault("TZDIR", str(resources.files("tzdata") / "zoneinfo"))
    orc = ORCFile(file.stream)
    if orc.nrows:
        layout, fields = layout_from_schema(orc.schema, file.options)
        stripes = (orc.read_stripe(n, fields) for n in range(orc.nstripes))
        yield from batches_to_blocks(stripes, file.source, layout)


ORC = Format("ORC", magic_matcher(rb"ORC"), _read, needs_seek=True)
