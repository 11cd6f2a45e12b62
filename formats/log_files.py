"""Any log file, told by its content, as checked blocks."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import TypeVar

from .block import Block
from .checking import Checked, check
from .conventions import Conventions
from .failures import Unreachable, naming, watched
from .files.format import Piece
from .files.parquet import parquet_pieces
from .folder_columns import below_root, with_folders
from .lakes.known import lake_of
from .lakes.lake import Opener
from .layout import Layout
from .opening import Log, logs_of
from .options import ReadOptions

__all__ = ["Piece", "Unreachable", "peek_layouts", "pieces_of", "read_file"]

Item = TypeVar("Item")


def _logs(path: str, open_file: Opener, options: ReadOptions) -> Iterator[Log]:
    if not (lake := lake_of(path)):
        options = with_folders(options, below_root(path, options.roots))
        yield from logs_of(partial(open_file, path), path, options)
        return
    table = path.removesuffix(f"{lake.folder}/")
    options = with_folders(options, below_root(table, options.roots))

    def blocks(piece: Piece) -> Iterator[Block]:
        with naming(path):
            yield from lake.read(table.rstrip("/"), open_file, options, piece)

    yield Log(path, f"{lake.name} table", blocks)


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Make the next item in a thread while this one is used. Arrow and the kernels free the GIL."""
    with closing(items), ThreadPoolExecutor(1) as thread:  # type: ignore
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item


def pieces_of(path: str, open_file: Opener) -> Sequence[Piece]:
    if lake_of(path):
        return [None]
    with naming(path), watched(partial(open_file, path), path) as stream:
        return parquet_pieces(stream) if stream.read(5) == b"PAR1\x15" else [None]


def peek_layouts(path: str, open_file: Opener, options: ReadOptions) -> Iterator[Layout]:
    """One for each file with rows. An archive may hold many."""
    for log in _logs(path, open_file, options):
        if layout := next((block.layout for block in log.blocks(None) if block.layout), None):
            yield layout


def read_file(
    path: str, open_file: Opener, options: ReadOptions, piece: Piece = None
) -> Generator[Checked, None, None]:
    for log in _logs(path, open_file, options):
        conventions = Conventions(options, partial(log.blocks, None))
        uncounted = not piece or not piece[0]
        for block in _one_ahead(log.blocks(piece)):
            with naming(log.source):
                checked = check(block, options, conventions)
            checked.notes.not_auctions.update(block.not_auctions)
            if uncounted and log.format and (checked.notes.rows_read or block.not_auctions):
                checked.notes.formats[log.format], uncounted = 1, False
            yield checked
