"""Names as Avro strings, for the kernels that write records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.varints import put_bytes, put_long
from ..schemas.chunks import as_array


class AvroStrings(NamedTuple):
    text: np.ndarray
    ends: np.ndarray
    max_size: int
    """In bytes: enough for any one of them, encoded."""

    @classmethod
    def of(cls, names: Iterable[str]) -> "AvroStrings":
        encoded, ends = [name.encode() for name in names], [0]
        for name in encoded:
            ends.append(ends[-1] + len(name))
        return cls(as_array(b"".join(encoded)), np.array(ends), 10 + max(map(len, encoded)))


@kernel()
def put_name(out: np.ndarray, at: Long, words: AvroStrings, index: Long) -> Long:
    length = words.ends[index + 1] - words.ends[index]
    return put_bytes(out, put_long(out, at, length), words.text, words.ends[index], length)
