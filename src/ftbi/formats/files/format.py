"""The interface that a file format implements."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

from ..block import Block
from ..options import ReadOptions

HEAD_BYTES = 1 << 16
Piece = Sequence[int] | None
"""Some of a Parquet file's row groups, or a range of a table's versions. None means all."""


class LogFile(NamedTuple):
    stream: BinaryIO
    """Decompressed, and positioned at the start."""
    source: str
    options: ReadOptions
    piece: Piece = None


class Format(NamedTuple):
    name: str
    recognises: Callable[[bytes, ReadOptions], bool]
    """Receives the first HEAD_BYTES of the file."""
    read: Callable[[LogFile], Iterator[Block]]
    needs_seek: bool = False


def magic_matcher(magic: bytes) -> Callable[[bytes, ReadOptions], bool]:
    """Recognises a binary format. Also requires a control byte, as text may share the prefix."""
    return lambda head, _: bool(
        re.match(magic, head) and re.search(rb"[\x00\x02-\x08]", head[:4096])
    )
