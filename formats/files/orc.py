"""ORC, by stripes."""

import os
from collections.abc import Iterator
from importlib import resources

from ..block import Block
from .batches import blocks_of, layout_of
from .format import Format, LogFile, beginning_with


def _read(file: LogFile) -> Iterator[Block]:
    from pyarrow.orc import ORCFile

    if not os.path.isdir("/usr/share/zoneinfo"):  # The library looks up the writer's time zone.
        os.environ.setdefault("TZDIR", str(resources.files("tzdata") / "zoneinfo"))
    orc = ORCFile(file.stream)
    if orc.nrows:
        layout, fields = layout_of(orc.schema, file.options)
        stripes = (orc.read_stripe(n, fields) for n in range(orc.nstripes))
        yield from blocks_of(stripes, file.source, layout)


ORC = Format("ORC", beginning_with(rb"ORC"), _read, seeks=True)
