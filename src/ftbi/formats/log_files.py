"""Reads a log file of any format, detected from its content, as validated blocks."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import islice
from typing import TypeVar

from .block import Block
from .discovery import majority
from .errors import open_monitored, wrap_read_errors
from .files.format import Piece
from .files.parquet import parquet_pieces
from .files.partitions import partition_path, with_path_partitions
from .lakes.lake import Opener
from .lakes.registry import find_lake_format
from .layout import Layout
from .opening import Log, is_event_log, open_logs
from .options import ReadOptions
from .totals.periods import PeriodInference
from .validation.admission import admit_log
from .validation.checks import CheckedBlock, check_block
from .validation.locale_detector import LocaleDetector

Item = TypeVar("Item")
_CURRENCY_VOTES, _PEEKED_FILES = 2000, 100


def _in_file(blocks: Callable[[Piece], Iterator[Block]], piece: Piece) -> Iterator[Block]:
    with closing(blocks(piece)) as each:  # type: ignore
        yield from (block._replace(is_file=True) for block in each)


def _logs(
    path: str, open_file: Opener, options: ReadOptions, source: str | None = None
) -> Iterator[Log]:
    if not (lake := find_lake_format(path)):
        options = with_path_partitions(options, partition_path(path, options.roots))
        for log in open_logs(partial(open_file, path), source or path, options):
            yield log._replace(blocks=partial(_in_file, log.blocks))
        return
    table = path.removesuffix(f"{lake.folder}/")
    options = with_path_partitions(options, partition_path(table, options.roots))

    def blocks(piece: Piece) -> Iterator[Block]:
        with wrap_read_errors(path):
            yield from lake.read(table.rstrip("/"), open_file, options, piece)

    yield Log(path, f"{lake.name} table", blocks)


def _prefetch(items: Iterator[Item]) -> Iterator[Item]:
    """Produces the next item in a background thread. Arrow and the kernels release the GIL."""
    with closing(items), ThreadPoolExecutor(1) as thread:  # type: ignore
        future = thread.submit(next, items, None)
        while (item := future.result()) is not None:
            future = thread.submit(next, items, None)
            yield item


def list_pieces(path: str, open_file: Opener, options: ReadOptions) -> Sequence[Piece]:
    if find_lake_format(path):
        return [None]
    with wrap_read_errors(path), open_monitored(partial(open_file, path), path) as stream:
        if stream.read(5) != b"PAR1\x15" or is_event_log(partial(open_file, path), path, options):
            return [None]
        return parquet_pieces(stream)


def peek_layouts(path: str, open_file: Opener, options: ReadOptions) -> Iterator[Layout]:
    """Yields a layout for each file that has rows. An archive may hold many."""
    for log in _logs(path, open_file, options):
        if layout := next((block.layout for block in log.blocks(None) if block.layout), None):
            yield layout


def _checked(log: Log, piece: Piece, options: ReadOptions) -> Iterator[CheckedBlock]:
    locale, uncounted = LocaleDetector(options, partial(log.blocks, None)), not (piece and piece[0])
    for block in _prefetch(log.blocks(piece)):
        with wrap_read_errors(log.source):
            checked = check_block(block, options, locale)
        if uncounted and log.format and (checked.stats.rows_read or block.not_auctions):
            checked.stats.formats[log.format], uncounted = 1, False
        yield checked


def read_file(
    path: str,
    open_file: Opener,
    options: ReadOptions,
    piece: Piece = None,
    source: str | None = None,
) -> Generator[CheckedBlock, None, None]:
    """`source` is the file's name in its rows, if that is not its path."""
    for log in _logs(path, open_file, options, source):
        yield from admit_log(_checked(log, piece, options), options)


def peek_period(paths: Iterable[str], open_file: Opener, options: ReadOptions) -> int:
    """Of totals, in microseconds."""
    inference = PeriodInference(options)
    for path in paths:
        with closing(read_file(path, open_file, options)) as blocks:
            for checked in blocks:
                if checked.auctions and checked.block.layout and checked.block.layout.totals:
                    inference.add(checked.block.layout.totals, checked.auctions)
                if inference.has_enough:
                    return inference.period()
    return inference.period()


def peek_currency(paths: Iterable[str], open_file: Opener, options: ReadOptions) -> str | None:
    """That of most of the first auctions in Prebid's logs, where any event may name another."""
    votes = Counter[str]()
    for path in islice(paths, _PEEKED_FILES):
        with closing(read_file(path, open_file, options)) as blocks:
            for checked in blocks:
                if checked.block.layout and checked.block.not_auctions is None:
                    return None
                votes += checked.stats.currencies
                if votes.total() >= _CURRENCY_VOTES or checked.stats.rows_read > _CURRENCY_VOTES:
                    return majority(votes)
    return majority(votes, 2)
