"""State as bytes: a version, then each array's type, shape and little-endian values."""

import math
import struct

import numpy as np

from ..kernels.packed_state import STATE_VERSION, State

_HEAD = struct.Struct("<II")  # version, number of arrays
_ARRAY = struct.Struct("<cBxxxxxxqq")  # i or f, dimensions, rows, columns


def dump_state(state: State) -> bytes:
    pieces = [_HEAD.pack(STATE_VERSION, len(state))]
    for array in state:
        kind = "f" if array.dtype.kind == "f" else "i"
        rows, columns = (*array.shape, 1)[:2]
        pieces.append(_ARRAY.pack(kind.encode(), array.ndim, rows, columns))
        pieces.append(array.astype(f"<{kind}8", copy=False).tobytes())
    return b"".join(pieces)


def load_state(data: bytes) -> State:
    try:
        version, count = _HEAD.unpack_from(data)
        if version != STATE_VERSION:
            raise ValueError(f"this state has version {version}; upgrade ftbi to open it")
        arrays, offset = [], _HEAD.size
        for _ in range(count):
            kind, dimensions, *shape = _ARRAY.unpack_from(data, offset)
            shape, offset = shape[:dimensions], offset + _ARRAY.size
            values = np.frombuffer(data, f"<{kind.decode()}8", math.prod(shape), offset)
            arrays.append(values.reshape(shape).copy())
            offset += values.nbytes
    except struct.error as error:
        raise ValueError("this state is cut off") from error
    return tuple(arrays)
