"""Saved states, read and written inside kernels, in the same bytes as `dump_state`.

So a call for many publishers does no work in Python for each array of each one's state.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from .jit import Long, kernel

State = tuple[np.ndarray, ...]
"""A learner's state: int64 and float64 arrays. A step never changes the state that it is given."""
STATE_VERSION = 1
_ARRAY_HEAD = 3  # Words: the type and the dimensions, the rows, the columns.


class PackedStates(NamedTuple):
    """Saved states end to end. An empty one means the initial state."""

    words: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, saved: Sequence[bytes]) -> "PackedStates":
        ends = [0]
        for state in saved:
            ends.append(ends[-1] + len(state) // 8)
        return cls(np.frombuffer(bytearray().join(saved), np.int64), np.array(ends))

    def each(self) -> list[bytes]:
        return [self.words[start:end].tobytes() for start, end in pairwise(self.ends.tolist())]


@kernel()
def ensure_capacity(words: np.ndarray, size: Long) -> np.ndarray:
    if size <= len(words):
        return words
    grown = np.empty(2 * size, words.dtype)
    for i in range(len(words)):
        grown[i] = words[i]
    return grown


@kernel()
def _next_array(words: np.ndarray, at: Long) -> tuple[np.ndarray, int, int]:
    rows, columns = words[at + 1], words[at + 2]
    if min(rows, columns) < 0 or at + _ARRAY_HEAD + rows * columns > len(words):
        raise ValueError("this state is cut off")
    return words[at + _ARRAY_HEAD : at + _ARRAY_HEAD + rows * columns].copy(), rows, columns


@kernel()
def _put_array(
    words: np.ndarray, at: Long, values: np.ndarray, kind: Long, rows: Long, columns: Long
) -> tuple[np.ndarray, Long]:
    words = ensure_capacity(words, at + _ARRAY_HEAD + len(values))
    words[at], words[at + 1], words[at + 2] = kind, rows, columns
    for i in range(len(values)):
        words[np.uint64(at + _ARRAY_HEAD + i)] = values[i]
    return words, at + _ARRAY_HEAD + len(values)


def restore(words: np.ndarray, first: Any) -> Any:
    """A copy of the saved state, typed like `first`, which supplies any arrays that it lacks."""
    raise NotImplementedError("only kernels can call this")


def store(words: np.ndarray, at: Long, state: State) -> tuple[np.ndarray, Long]:
    """Write a state at `at`. Returns the words, which may have grown, and the next free offset."""
    raise NotImplementedError("only kernels can call this")


def _compiled(lines: list[str]) -> Any:
    """numba cannot loop over arrays of different types, so each state's loop is spelled out."""
    scope = {
        "np": np,
        "_next_array": _next_array,
        "_put_array": _put_array,
        "ensure_capacity": ensure_capacity,
    }
    exec("\n    ".join(lines), scope)
    return scope["unrolled"]


@overload(restore)
def _restore(words, first):
    lines = ["def unrolled(words, first):", "at = np.int64(1)"]
    for i, array in enumerate(first):
        shape = "(rows, columns)" if array.ndim == 2 else "rows"
        lines += [
            "if at < len(words):",
            "    values, rows, columns = _next_array(words, at)",
            f"    array{i} = values.view(np.{array.dtype}).reshape({shape})",
            f"    at += {_ARRAY_HEAD} + len(values)",
            "else:",
            f"    array{i} = first[{i}].copy()",
        ]
    return _compiled([*lines, f"return ({''.join(f'array{i}, ' for i in range(len(first)))})"])


@overload(store)
def _store(words, at, state):
    lines = [
        "def unrolled(words, at, state):",
        "words = ensure_capacity(words, at + 1)",
        f"words[at] = {STATE_VERSION | len(state) << 32}",
        "at += 1",
    ]
    for i, array in enumerate(state):
        kind = ord("f" if array.dtype == types.float64 else "i") | array.ndim << 8
        columns = f"state[{i}].shape[1]" if array.ndim == 2 else "np.int64(1)"
        lines.append(
            f"words, at = _put_array(words, at, state[{i}].reshape(state[{i}].size).view(np.int64),"
            f" np.int64({kind}), len(state[{i}]), {columns})"
        )
    return _compiled([*lines, "return words, at"])
