"""The interface that a table format implements."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

from ...schemas.errors import InputError
from ...schemas.names import printable
from ...schemas.records import Rejection
from ..block import Block
from ..errors import TransientReadError, is_transient
from ..files.format import Piece
from ..options import ReadOptions

Opener = Callable[[str], BinaryIO]

COMMIT_SECONDS = 20.0
"""A commit is expected to succeed or fail within this time."""
REWRITTEN = "a change to the table deleted or rewrote rows, which a stream cannot follow; replay it"
NOT_COMMITTED = "rows were learned from a write that the table's catalog never committed"


class HistoryLostError(InputError):
    """A piece cannot be read, because its part of the history was deleted or rolled back."""

    def __init__(self) -> None:
        super().__init__("the table was rolled back, or its history was deleted, since it was read")


class Version(NamedTuple):
    marker: int
    """A number that identifies it; 0 is the empty table."""
    rows: int
    """The marker of the last change to its rows, which a compaction is not."""
    written_at: float = 0.0


class TableState(NamedTuple):
    committed: Version | None
    """The latest version that is known to be."""
    pending: Version | None = None
    """A later one, which is most likely committed too."""
    unconfirmed: frozenset[int] = frozenset()
    """The `rows` of every later one."""
    doubt: str = ""
    """Why none of those can be chosen."""

    @property
    def current(self) -> Version:
        return self.pending or self.committed or Version(0, 0)


class LakeFormat(NamedTuple):
    """A piece is two markers, and holds the rows added after the first, up to the second.

    If the first was not known to be committed, a third marker is the version that it was built on.
    """

    name: str
    folder: str
    """The subfolder that holds the table's log."""
    is_log_file: Callable[[str], object]
    """Whether a file with this name in `folder` indicates a table."""
    state: Callable[[str, list[str], Opener], TableState]
    """Given the names in `folder`."""
    read: Callable[[str, Opener, ReadOptions, Piece], Iterator[Block]]


def names_in(folder: str, open_file: Opener) -> list[str]:
    """A folder in a bucket opens as a JSON array of its names."""
    if "://" not in folder:
        return os.listdir(folder)
    with open_file(f"{folder}/") as stream:
        return json.load(stream)


def history_opener(open_file: Opener) -> Opener:
    """For the files of past commits, which a table's maintenance deletes."""

    def open_kept(path: str) -> BinaryIO:
        try:
            return open_file(path)
        except FileNotFoundError:
            raise HistoryLostError from None

    return open_kept


def reject_commit(table: str, marker: int, reason: str) -> Block:
    rejection = Rejection(source=table, position=marker, reason=reason, row=None)
    return Block(table, rejected=[rejection])


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """The libraries raise many kinds of error, with no common base."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if is_transient(error):
            raise
        detail = printable(" ".join(str(error).split()), 300)
        # deltalake reports a bucket's failure as a bare OSError, with no errno.
        failure = TransientReadError if type(error) is OSError and kind == "Delta" else InputError
        raise failure(f"the {kind} table cannot be read ({detail})") from None
