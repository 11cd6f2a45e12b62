"""Read a replay's logs into a spool, in threads of this process."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from ..formats.log_files import Piece, read_file
from ..formats.notes import Notes
from ..formats.options import ReadOptions
from ..schemas import progress
from ..schemas.cores import CORES
from ..schemas.outputs import Rejections
from .receipt_writer import ReceiptWriter
from .spool import Spool
from .storage import Storage

_SWITCH_SECONDS = 0.0002


class Logs(NamedTuple):
    storage: Storage
    pieces: Sequence[tuple[str, Piece]]
    reading: ReadOptions


def _give_way() -> None:
    """Beam's import is what the rest waits for. Only Linux has a priority for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(5)


@contextmanager
def quick_turns() -> Iterator[None]:
    """A thread that leaves a kernel would otherwise wait 5 ms for the interpreter, each time."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        yield
    finally:
        sys.setswitchinterval(before)


class Spooling:
    """It begins at once. Rejected rows go to `writer`, and so do the notes."""

    def __init__(self, logs: Logs, spool: Spool, writer: ReceiptWriter) -> None:
        self._logs, self._spool, self._writer = logs, spool, writer
        self._writing, self._stopped = threading.Lock(), False
        self._threads = ThreadPoolExecutor(CORES, initializer=_give_way)
        self._read = self._threads.map(self._read_piece, logs.pieces)

    def _read_piece(self, piece: tuple[str, Piece]) -> Notes:
        (storage, _, reading), notes = self._logs, Notes()
        with closing(read_file(piece[0], storage.open, reading, piece[1])) as blocks:
            for checked in blocks:
                notes.add(checked.notes)
                if checked.auctions:
                    self._spool.add(checked.auctions)
                with self._writing:
                    progress.tell("read", checked.notes.rows_read)
                    if checked.rejected:
                        self._writer.add(Rejections(checked.rejected))
                if self._stopped:
                    break
        return notes

    def wait(self) -> None:
        """Raises the error of the first piece that had one, whichever thread met its own first."""
        self._writer.add(Notes.total(self._read))

    def close(self) -> None:
        self._stopped = True
        self._threads.shutdown(cancel_futures=True)
