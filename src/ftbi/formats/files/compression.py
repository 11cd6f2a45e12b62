"""Detects compression from a file's magic bytes, not its name."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from typing import Any

import cramjam
import pyarrow as pa

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DECOMPRESSION_ERRORS = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    cramjam.DecompressionError,
)  # type: ignore
_OPENERS = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),
    (rb"\xfd7zXZ\x00", lzma.open),
    (rb"\x04\x22\x4d\x18", lambda stream: pa.CompressedInputStream(stream, "lz4")),
)


def has_compression_magic(stream: Any) -> bool:
    return any(re.match(magic, stream.peek(10)) for magic, _ in _OPENERS)


def decompress(stream: Any) -> tuple[Any, bool]:
    """Returns a decompressed stream that supports `peek`, and whether the input was compressed."""
    if not isinstance(stream, io.BufferedReader):
        stream = io.BufferedReader(stream)
    head = stream.peek(10)
    for magic, opener in _OPENERS:
        if re.match(magic, head):
            return io.BufferedReader(opener(stream)), True  # type: ignore
    return stream, False
