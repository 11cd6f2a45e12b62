"""Read a replay's logs into an ExternalSorter, in threads of this process."""

import os
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import NamedTuple

from ...formats.files.format import Piece
from ...formats.log_files import read_file
from ...formats.options import ReadOptions
from ...formats.read_stats import ReadStats
from ...kernels.cores import CORES
from ...monitoring import progress
from ...runtime.replay.external_sort import ExternalSorter
from ...schemas.outputs import Rejections
from .. import storage
from ..results.writer import ResultWriter


class Logs(NamedTuple):
    pieces: Sequence[tuple[str, Piece]]
    reading: ReadOptions


def _lower_priority() -> None:
    """Beam's import is on the critical path. Only Linux has a priority for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(5)


class ParallelRead:
    """It starts at once. Rejected rows and the read statistics go to `writer`."""

    def __init__(self, logs: Logs, sorter: ExternalSorter, writer: ResultWriter) -> None:
        self._reading, self._sorter, self._writer = logs.reading, sorter, writer
        self._writer_lock, self._cancelled = threading.Lock(), False
        self._threads = ThreadPoolExecutor(CORES, initializer=_lower_priority)
        self._stats = self._threads.map(self._read_piece, logs.pieces)

    def _read_piece(self, piece: tuple[str, Piece]) -> ReadStats:
        stats = ReadStats()
        with closing(read_file(piece[0], storage.open, self._reading, piece[1])) as blocks:
            for checked in blocks:
                stats.add(checked.stats)
                if checked.auctions:
                    self._sorter.add(checked.auctions)
                with self._writer_lock:
                    progress.report("read", checked.stats.rows_read)
                    if checked.rejected:
                        self._writer.add(Rejections(checked.rejected))
                if self._cancelled:
                    break
        return stats

    def wait(self) -> None:
        """Raises the error of the first piece that had one, whichever thread failed first."""
        self._writer.add(ReadStats.total(self._stats))

    def close(self) -> None:
        self._cancelled = True
        self._threads.shutdown(cancel_futures=True)
