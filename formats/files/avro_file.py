"""Avro container files. Blocks are unpacked here, so that their size can be held to a limit."""

import bz2
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import cramjam
import fastavro
import numpy as np

from ...schemas.errors import InputError
from ..block import BLOCK_BYTES, MAX_EXPANDED_BYTES, Block
from ..layout import find_layout
from .avro_columns import decode_columns
from .avro_plan import Plan
from .compression import zstd
from .format import Format, LogFile

_MAGIC = b"Obj\x01"
_METADATA = fastavro.parse_schema({"type": "map", "values": "bytes"})
_TOO_LARGE = f"an Avro block is corrupt, or expands past {MAX_EXPANDED_BYTES >> 20} MiB"
_STREAMS: dict[str, Callable[[], Any]] = {
    "deflate": lambda: zlib.decompressobj(-15),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
    "zstandard": zstd.ZstdDecompressor,
}


class _Exact:
    """A stream that gives all that is asked of it, and is never asked for absurdly much."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_EXPANDED_BYTES:
            raise InputError(_TOO_LARGE)
        if len(data := self._stream.read(size)) < size:
            raise EOFError("it ends inside a block")
        return data


def _expand(data: bytes, codec: str) -> bytes:
    if codec == "snappy":
        snappy: Any = cramjam.snappy  # type: ignore
        if snappy.decompress_raw_len(data[:-4]) > MAX_EXPANDED_BYTES:
            raise InputError(_TOO_LARGE)
        expanded = bytes(snappy.decompress_raw(data[:-4]))
        if zlib.crc32(expanded).to_bytes(4) != data[-4:]:
            raise OSError("a checksum is wrong")
        return expanded
    if codec == "null":
        return data
    if codec not in _STREAMS:
        raise InputError(f"the Avro codec {codec[:40]!r} is not supported")
    if (
        len(expanded := _STREAMS[codec]().decompress(data, MAX_EXPANDED_BYTES + 1))
        > MAX_EXPANDED_BYTES
    ):
        raise InputError(_TOO_LARGE)
    return expanded


def _runs(stream: Any, codec: str, marker: bytes) -> Iterator[tuple[list[bytes], list[int]]]:
    """Blocks and their record counts, several at a time."""
    exact: Any = _Exact(stream)
    parts, counts, size = [], [], 0
    while stream.peek(1):
        count: Any = fastavro.schemaless_reader(exact, "long")
        data: Any = fastavro.schemaless_reader(exact, "bytes")
        if exact.read(len(marker)) != marker:
            raise OSError("a block does not end with the file's marker")
        parts.append(_expand(data, codec))
        if not 0 <= count <= len(parts[-1]):
            raise OSError("a block's count of records is wrong")
        counts.append(count)
        if (size := size + len(parts[-1]) + 1) >= BLOCK_BYTES:
            yield parts, counts
            parts, counts, size = [], [], 0
    if sum(counts):
        yield parts, counts


def _schema(text: bytes) -> Any:
    """Java allows comments in it."""
    parts = rb'(?s)("(?:[^"\\]|\\.)*+"?)|/\*.*?(?:\*/|\Z)|//[^\n]*'
    plain = re.sub(parts, lambda match: match[1] or b" ", text)
    return json.loads(plain, strict=False)


def _read(file: LogFile) -> Iterator[Block]:
    stream, source, options, _ = file
    exact: Any = _Exact(stream)
    exact.read(len(_MAGIC))
    metadata: Any = fastavro.schemaless_reader(exact, _METADATA)
    plan, before = Plan(_schema(metadata.get("avro.schema", b""))), 0
    for parts, counts in _runs(
        stream, metadata.get("avro.codec", b"null").decode(), exact.read(16)
    ):
        layout = find_layout(tuple(plan.fields), options)
        columns, sound = decode_columns(plan, layout.columns, parts, np.array(counts, np.int64))
        if not sound.all():
            raise OSError(
                f"the block after record {before + sum(counts[: sound.argmin()])} is wrong"
            )
        yield Block(source, layout, columns, before + 1 + np.arange(sum(counts)))
        before += sum(counts)


AVRO = Format("Avro", lambda head, _: head.startswith(_MAGIC), _read)
