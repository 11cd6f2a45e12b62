"""Avro container files. Blocks are decompressed here, so that their size can be limited."""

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

from ....schemas.errors import InputError
from ...block import BLOCK_BYTES, MAX_DECOMPRESSED_BYTES, Block
from ...layout import find_layout
from ..compression import zstd
from ..format import Format, LogFile
from .columns import decode_columns
from .plan import DecodePlan

_MAGIC = b"Obj\x01"
_METADATA = fastavro.parse_schema({"type": "map", "values": "bytes"})
_TOO_LARGE = f"an Avro block is corrupt, or expands past {MAX_DECOMPRESSED_BYTES >> 20} MiB"
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "deflate": lambda: zlib.decompressobj(-15),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
    "zstandard": zstd.ZstdDecompressor,
}


class _ExactReader:
    """Reads exactly the requested number of bytes, and refuses an excessive size."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_DECOMPRESSED_BYTES:
            raise InputError(_TOO_LARGE)
        if len(data := self._stream.read(size)) < size:
            raise EOFError("it ends inside a block")
        return data


def _decompress_block(data: bytes, codec: str) -> bytes:
    if codec == "snappy":
        snappy: Any = cramjam.snappy  # type: ignore
        if snappy.decompress_raw_len(data[:-4]) > MAX_DECOMPRESSED_BYTES:
            raise InputError(_TOO_LARGE)
        block = bytes(snappy.decompress_raw(data[:-4]))
        if zlib.crc32(block).to_bytes(4) != data[-4:]:
            raise OSError("a checksum is wrong")
        return block
    if codec == "null":
        return data
    if codec not in _DECOMPRESSORS:
        raise InputError(f"the Avro codec {codec[:40]!r} is not supported")
    if (
        len(block := _DECOMPRESSORS[codec]().decompress(data, MAX_DECOMPRESSED_BYTES + 1))
        > MAX_DECOMPRESSED_BYTES
    ):
        raise InputError(_TOO_LARGE)
    return block


def _block_batches(
    stream: Any, codec: str, sync_marker: bytes
) -> Iterator[tuple[list[bytes], list[int]]]:
    """Yields batches of decompressed blocks, with their record counts."""
    exact: Any = _ExactReader(stream)
    parts, counts, size = [], [], 0
    while stream.peek(1):
        count: Any = fastavro.schemaless_reader(exact, "long")
        data: Any = fastavro.schemaless_reader(exact, "bytes")
        if exact.read(len(sync_marker)) != sync_marker:
            raise OSError("a block does not end with the file's marker")
        parts.append(_decompress_block(data, codec))
        if not 0 <= count <= len(parts[-1]):
            raise OSError("a block's count of records is wrong")
        counts.append(count)
        if (size := size + len(parts[-1]) + 1) >= BLOCK_BYTES:
            yield parts, counts
            parts, counts, size = [], [], 0
    if sum(counts):
        yield parts, counts


def _parse_schema(text: bytes) -> Any:
    """Parses the schema's JSON, in which Java's Avro allows comments."""
    parts = rb'(?s)("(?:[^"\\]|\\.)*+"?)|/\*.*?(?:\*/|\Z)|//[^\n]*'
    plain = re.sub(parts, lambda match: match[1] or b" ", text)
    return json.loads(plain, strict=False)


def _read(file: LogFile) -> Iterator[Block]:
    stream, source, options, _ = file
    exact: Any = _ExactReader(stream)
    exact.read(len(_MAGIC))
    metadata: Any = fastavro.schemaless_reader(exact, _METADATA)
    plan, rows_before = DecodePlan(_parse_schema(metadata.get("avro.schema", b""))), 0
    for parts, counts in _block_batches(
        stream, metadata.get("avro.codec", b"null").decode(), exact.read(16)
    ):
        layout = find_layout(tuple(plan.fields), options)
        columns, valid = decode_columns(plan, layout.columns, parts, np.array(counts, np.int64))
        if not valid.all():
            raise OSError(
                f"the block after record {rows_before + sum(counts[: valid.argmin()])} is wrong"
            )
        yield Block(source, layout, columns, rows_before + 1 + np.arange(sum(counts)))
        rows_before += sum(counts)


AVRO = Format("Avro", lambda head, _: head.startswith(_MAGIC), _read)
