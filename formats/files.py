"""Any log file, told by its content, as checked blocks."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import BinaryIO, TypeVar

import pyarrow as pa

from ..schemas.errors import InputError
from . import avro_file
from .block import Block
from .checking import Checked, check
from .compression import CORRUPT, expanded
from .conventions import Conventions
from .decoding import Text
from .delimited import read_delimited
from .json_text import is_json, read_json
from .layout import Layout
from .options import ReadOptions
from .parquet import parquet_pieces, read_parquet
from .xlsx import read_xlsx

Opener = Callable[[str], BinaryIO]
Piece = Sequence[int] | None
"""Some of a Parquet file's row groups, or the whole of any file."""
Item = TypeVar("Item")

_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_log(name: str) -> bool:
    """False for markers, hidden files, and files or folders that are still being written."""
    unfinished = (".tmp", ".part", ".crc", ".inprogress", "_$folder$")
    return not (
        name.startswith((".", "_", "~$"))
        or name.endswith(unfinished)
        or name.lower() in ("thumbs.db", "desktop.ini")
    )


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        named = str(error).startswith(f"{path}: ")
        raise (error if named else InputError(f"{path}: {error}")) from None
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (*CORRUPT, OSError, ValueError, RecursionError, pa.ArrowException) as error:
        raise InputError(f"{path}: the file is cut off or corrupt ({error})") from None


def _blocks(path: str, open_file: Opener, options: ReadOptions, piece: Piece) -> Iterator[Block]:
    with _naming(path), ExitStack() as stack:
        stream, compressed = expanded(stack.enter_context(open_file(path)))
        magic = stream.peek(4)[:4]
        if compressed and magic in (_PARQUET, _ZIP):  # These are read from the end.
            shutil.copyfileobj(stream, stream := stack.enter_context(tempfile.TemporaryFile()))
            stream.seek(0)
        if magic == _PARQUET:
            yield from read_parquet(stream, path, options, piece)
        elif magic == avro_file.MAGIC:
            yield from avro_file.read_avro(stream, path, options)
        elif magic == _ZIP:
            yield from read_xlsx(stream, path, options)
        elif magic == _OLD_EXCEL:
            raise InputError("this is an .xls or an encrypted workbook; save it as plain .xlsx")
        else:
            text = Text(stream, path, options.encoding)
            yield from (read_json if is_json(text.start()) else read_delimited)(text, path, options)


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Make the next item in a thread while this one is used. Arrow and the kernels free the GIL."""
    with closing(items), ThreadPoolExecutor(1) as thread:  # type: ignore
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item


def pieces_of(path: str, open_file: Opener) -> Sequence[Piece]:
    with _naming(path), open_file(path) as stream:
        return parquet_pieces(stream) if stream.read(4) == _PARQUET else [None]


def peek_layout(path: str, open_file: Opener, options: ReadOptions) -> Layout | None:
    """None if the file has no rows."""
    return next((b.layout for b in _blocks(path, open_file, options, None) if b.layout), None)


def read_file(
    path: str, open_file: Opener, options: ReadOptions, piece: Piece = None
) -> Iterator[Checked]:
    conventions = Conventions(options, lambda: _blocks(path, open_file, options, None))
    for block in _one_ahead(_blocks(path, open_file, options, piece)):
        try:
            yield check(block, options, conventions)
        except InputError:
            with _naming(path):
                raise
