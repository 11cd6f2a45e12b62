"""Names as Avro strings, for the kernels that write records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..schemas.chunks import as_array
from ..schemas.compiled import Long, kernel
from ..schemas.varints import put_bytes, put_long


class Words(NamedTuple):
    text: np.ndarray
    ends: np.ndarray
    room: int
    """Enough for any one of them."""

    @classmethod
    def of(cls, names: Iterable[str]) -> "Words":
        encoded, ends = [name.encode() for name in names], [0]
        for name in encoded:
            ends.append(ends[-1] + len(name))
        return cls(as_array(b"".join(encoded)), np.array(ends), 10 + max(map(len, encoded)))


@kernel()
def put_name(out: np.ndarray, at: Long, words: Words, index: Long) -> Long:
    length = words.ends[index + 1] - words.ends[index]
    return put_bytes(out, put_long(out, at, length), words.text, words.ends[index], length)
