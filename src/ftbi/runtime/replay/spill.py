"""Files for what does not fit in memory. They have no names, so they vanish with the process."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, NamedTuple

import numpy as np

from ...schemas.errors import InputError
from ..learned import LearnedState

_MAX_IN_MEMORY = 600 << 20

Extent = Sequence[int]
"""A file descriptor, an offset and a size."""
DESCRIPTOR, OFFSET, SIZE = range(3)


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"the input is too large for memory, and cannot be spilled to "
            f"{tempfile.gettempdir()}: {error.strerror}. Make room there, or name another "
            f"folder in TMPDIR"
        ) from None


def read_extents(extents: Sequence[Extent]) -> bytes:
    with _disk_errors():
        data = b"".join([os.pread(file, size, offset) for file, offset, size in extents])
        if len(data) != sum(extent[SIZE] for extent in extents):
            raise OSError(0, "a file there was truncated")
    return data


def coalesce(extents: np.ndarray) -> list[Extent]:
    """Join each extent that begins where the one before it ends, to save a read."""
    files, offsets, sizes = extents.T
    begins = np.ones(len(extents), bool)
    begins[1:] = (files[1:] != files[:-1]) | (offsets[1:] != (offsets + sizes)[:-1])
    joined = extents[begins]
    joined[:, SIZE] = np.add.reduceat(sizes, np.flatnonzero(begins))
    return joined.tolist()


class SpilledChunk(NamedTuple):
    """A reference to a chunk's rows, valid in this process while their SpillFiles are open."""

    extents: Sequence[Extent]
    watermark: int
    """With the chunks before it, this one has all of its publisher's rows before that time."""
    group: "ChunkList | None" = None
    """The small publishers that it may be learned together with; see learn_ahead.py."""
    learned: Extent | None = None
    """In a publisher's first chunk, the state that an earlier replay left."""

    def read(self) -> bytes:
        return read_extents(self.extents)

    def read_learned(self) -> LearnedState | None:
        return LearnedState(read_extents([self.learned])) if self.learned else None


class ChunkList(NamedTuple):
    """A reference to a list of (publisher, SpilledChunk), which is spilled too."""

    extent: Extent

    def read(self) -> list[tuple[str, SpilledChunk]]:
        return pickle.loads(read_extents([self.extent]))


class SpillFiles:
    """The first blocks go to a file in memory, where the system has those, and the rest to disk."""

    def __init__(self, max_in_memory: int | None = None) -> None:
        self._files: dict[bool, IO[bytes]] = {}
        self._size, self._max_in_memory = 0, max_in_memory or _MAX_IN_MEMORY
        self.close = weakref.finalize(self, _close, self._files)

    def append(self, block: bytes | memoryview) -> Extent:
        """Not thread-safe."""
        self._size += len(block)
        in_memory = self._size <= self._max_in_memory and hasattr(os, "memfd_create")
        with _disk_errors():
            if in_memory not in self._files:
                self._files[in_memory] = _new_file(in_memory)
            offset = (file := self._files[in_memory]).tell()
            file.write(block)
            file.flush()
        return file.fileno(), offset, len(block)

    def append_list(self, chunks: list[tuple[str, SpilledChunk]]) -> ChunkList:
        return ChunkList(self.append(pickle.dumps(chunks)))

    def truncate(self) -> None:
        for file in self._files.values():
            file.truncate(0)


def _close(files: dict[bool, IO[bytes]]) -> None:
    for file in files.values():
        with suppress(OSError):  # Closing retries a write that did not fit.
            file.close()


def _new_file(in_memory: bool) -> IO[bytes]:
    return open(os.memfd_create("ftbi"), "w+b") if in_memory else tempfile.TemporaryFile()
