"""What a kind of table must offer."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import pyarrow.fs

from ...schemas.errors import InputError
from ...schemas.names import printable
from ...schemas.records import Rejection
from ..block import Block
from ..failures import is_passing
from ..files.format import Piece
from ..options import ReadOptions

Opener = Callable[[str], BinaryIO]


class Lake(NamedTuple):
    """A mark is a number for a state of the table's rows; 0 is before it had any.

    A piece is two marks: it has the rows that came after the first, up to the second.
    """

    name: str
    folder: str
    """The one inside the table's that holds its log."""
    is_entry: Callable[[str], object]
    """Whether a file of this name, in that folder, shows that there is a table."""
    mark: Callable[[str, list[str], Opener], int]
    """From the table and the names in that folder. A compaction does not change it."""
    read: Callable[[str, Opener, ReadOptions, Piece], Iterator[Block]]


def names_in(folder: str) -> list[str]:
    if "://" not in folder:
        return os.listdir(folder)
    files, path = pyarrow.fs.FileSystem.from_uri(folder)  # type: ignore
    return [info.base_name for info in files.get_file_info(pyarrow.fs.FileSelector(path))]  # type: ignore


def rewritten(table: str, mark: int) -> Block:
    """The rows of such a change are mostly ones that were read before, so none is used."""
    reason = (
        "a change to the table deleted or rewrote rows, which a stream cannot follow; replay it"
    )
    return Block(table, rejected=[Rejection(source=table, position=mark, reason=reason, row=None)])


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """The libraries raise many kinds of error, with no common base."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if is_passing(error):
            raise
        detail = printable(" ".join(str(error).split()), 300)
        raise InputError(f"the {kind} table cannot be read ({detail})") from None
