"""Blocks of bytes that are put aside: in memory while they are few, and then all on disk."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np

from ..schemas.errors import InputError
from ..schemas.varints import copy_spans

_IN_MEMORY = 600 << 20
BLOCK, START, SIZE = range(3)
"""The columns of a table of extents."""


def _read_into(out: memoryview, file: IO[bytes], at: int) -> None:
    while len(out):
        if not (count := os.preadv(file.fileno(), [out], at)):
            raise OSError(0, "a file there was cut short")
        out, at = out[count:], at + count


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"the log is too large for memory, and its rows cannot be kept in "
            f"{tempfile.gettempdir()}: {error.strerror}. Make room there, or name another "
            f"folder in TMPDIR"
        ) from None


class Scratch:
    """Its file has no name, so it goes with the process however that ends.

    One thread at a time may add. Any number may read once all is added.
    """

    def __init__(self) -> None:
        self._held: list[np.ndarray] = []
        self._offsets, self._size = [], 0
        self._file: IO[bytes] | None = None

    def add(self, block: np.ndarray) -> int:
        """Gives the block's number."""
        self._held.append(block)
        self._offsets.append(self._size)
        self._size += len(block)
        if self._size > _IN_MEMORY:
            with _disk_errors():
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                while self._held:
                    self._file.write(self._held.pop(0).data)
                self._file.flush()
        return len(self._offsets) - 1

    def read(self, extents: np.ndarray) -> np.ndarray:
        """The bytes of these extents, end to end."""
        ends = extents[:, SIZE].cumsum()
        out, places = np.empty(ends[-1], np.uint8), ends - extents[:, SIZE]
        if self._file:
            with _disk_errors():
                for (block, start, size), at in zip(extents.tolist(), places.tolist(), strict=True):
                    _read_into(out.data[at : at + size], self._file, self._offsets[block] + start)
            return out
        for block in set(extents[:, BLOCK].tolist()):
            its = extents[:, BLOCK] == block
            copy_spans(out, places[its], self._held[block], extents[its, START], extents[its, SIZE])
        return out

    def close(self) -> None:
        self._held.clear()
        if self._file:
            with suppress(OSError):  # It would try once more to write what did not fit.
                self._file.close()
