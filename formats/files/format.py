"""What a file format is given, and what it must offer."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

from ..block import Block
from ..options import ReadOptions

HEAD_BYTES = 1 << 16
Piece = Sequence[int] | None
"""Some of a Parquet file's row groups, or a span of a table's history; None is all."""


class LogFile(NamedTuple):
    stream: BinaryIO
    """At its start, and already decompressed."""
    source: str
    options: ReadOptions
    piece: Piece = None


class Format(NamedTuple):
    name: str
    recognises: Callable[[bytes, ReadOptions], bool]
    """From the first HEAD_BYTES."""
    read: Callable[[LogFile], Iterator[Block]]
    seeks: bool = False


def beginning_with(magic: bytes) -> Callable[[bytes, ReadOptions], bool]:
    """For a binary format. A line of text may begin with the same letters."""
    return lambda head, _: bool(
        re.match(magic, head) and re.search(rb"[\x00\x02-\x08]", head[:4096])
    )
