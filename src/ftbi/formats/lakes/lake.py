"""The interface that a table format implements."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import pyarrow.fs

from ...schemas.errors import InputError
from ...schemas.names import printable
from ...schemas.records import Rejection
from ..block import Block
from ..errors import is_transient
from ..files.format import Piece
from ..options import ReadOptions

Opener = Callable[[str], BinaryIO]


class LakeFormat(NamedTuple):
    """A marker is a number that identifies a version of the table's rows; 0 is the empty table.

    A piece is two markers, and holds the rows added after the first, up to the second.
    """

    name: str
    folder: str
    """The subfolder that holds the table's log."""
    is_log_file: Callable[[str], object]
    """Whether a file with this name in `folder` indicates a table."""
    marker: Callable[[str, list[str], Opener], int]
    """Returns the current marker, given the names in `folder`. Compaction does not change it."""
    read: Callable[[str, Opener, ReadOptions, Piece], Iterator[Block]]


def names_in(folder: str) -> list[str]:
    if "://" not in folder:
        return os.listdir(folder)
    files, path = pyarrow.fs.FileSystem.from_uri(folder)  # type: ignore
    return [info.base_name for info in files.get_file_info(pyarrow.fs.FileSelector(path))]  # type: ignore


def reject_rewrite(table: str, marker: int) -> Block:
    """Rejects a commit that rewrote rows. Most were already read, so none of them is used."""
    reason = (
        "a change to the table deleted or rewrote rows, which a stream cannot follow; replay it"
    )
    return Block(
        table, rejected=[Rejection(source=table, position=marker, reason=reason, row=None)]
    )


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
        raise InputError(f"the {kind} table cannot be read ({detail})") from None
