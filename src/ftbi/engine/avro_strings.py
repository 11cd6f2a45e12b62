"""Names as Avro strings, for the kernels that write records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.varints import put_bytes, put_long
from ..schemas.chunks import as_array
from ..schemas.segments import split_key


class AvroStrings(NamedTuple):
    text: np.ndarray
    ends: np.ndarray
    max_size: int
    """In bytes: enough for any one of them, encoded."""

    @classmethod
    def of(cls, names: Iterable[str]) -> "AvroStrings":
        return cls._of_bytes([name.encode() for name in names])

    @classmethod
    def of_keys(cls, keys: Iterable[str]) -> "AvroStrings":
        """For `put_publisher` and `put_segment`. A segment begins with its union's branch."""
        encoded = []
        for publisher, segment in map(split_key, keys):
            encoded += publisher.encode(), b"\0" if segment is None else b"\2" + segment.encode()
        return cls._of_bytes(encoded)

    @classmethod
    def _of_bytes(cls, encoded: list[bytes]) -> "AvroStrings":
        ends = [0]
        for name in encoded:
            ends.append(ends[-1] + len(name))
        return cls(as_array(b"".join(encoded)), np.array(ends), 10 + max(map(len, encoded)))


@kernel()
def put_name(out: np.ndarray, at: Long, words: AvroStrings, index: Long) -> Long:
    length = words.ends[index + 1] - words.ends[index]
    return put_bytes(out, put_long(out, at, length), words.text, words.ends[index], length)


@kernel()
def put_publisher(out: np.ndarray, at: Long, keys: AvroStrings, index: Long) -> Long:
    return put_name(out, at, keys, 2 * index)


@kernel()
def put_segment(out: np.ndarray, at: Long, keys: AvroStrings, index: Long) -> Long:
    start, end = keys.ends[2 * index + 1], keys.ends[2 * index + 2]
    out[at] = keys.text[start]
    if not out[at]:
        return at + 1
    length = end - start - 1
    return put_bytes(out, put_long(out, at + 1, length), keys.text, start + 1, length)
