"""Decides which JSON lines are safe for Arrow's parser.

Arrow ignores line boundaries, recurses without limit, and creates a column for every key.
"""

import numpy as np

from ....kernels.jit import kernel
from ...block import MAX_NESTING
from ...column_names import MAX_NAME_LENGTH

_MAX_NAMES = 400
_SLOTS = 2048
_QUOTE, _BACKSLASH, _COLON, _OPEN, _CLOSE = b'"\\:{}'


@kernel()
def mark_simple_lines(data: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """True for a line that is a single object of limited depth, with few and short keys."""
    simple, seen, count = np.zeros(len(ends), np.bool_), np.zeros(_SLOTS, np.int64), 0
    parents = np.zeros(MAX_NESTING + 2, np.int64)
    for line in range(len(ends)):
        at, end = ends[line - 1] + 1 if line else 0, ends[line]
        if at == end or data[at] != _OPEN:
            continue
        depth = name = opened = closed = 0
        while at < end and depth <= MAX_NESTING:
            byte = data[np.uint64(at)]
            at += 1
            if byte == _QUOTE:
                opened = at
                while at < end and data[np.uint64(at)] != _QUOTE:
                    at += 1 + (data[np.uint64(at)] == _BACKSLASH)
                closed, at = min(at, end), at + 1
            elif byte == _COLON:
                if closed - opened > MAX_NAME_LENGTH:
                    break
                name = parents[depth]
                for i in range(opened, closed):
                    name = (name ^ data[np.uint64(i)]) * 1099511628211
                name, opened = (name + 1) * 1099511628211 | 1, closed
                slot = (name >> 24) % _SLOTS
                while seen[slot] and seen[slot] != name:
                    slot = (slot + 1) % _SLOTS
                if not seen[slot]:
                    if count == _MAX_NAMES:
                        break
                    seen[slot], count = name, count + 1
            elif byte | 32 == _OPEN:  # [ differs from { in that one bit.
                depth += 1
                parents[depth] = name if depth > 1 else 0
            elif byte | 32 == _CLOSE:
                name, depth = parents[depth], depth - 1
                if not depth:
                    simple[line] = at == end
                    break
    return simple
