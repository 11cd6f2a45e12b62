"""The output of every reader: a run of rows, as columns that are not validated yet."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..schemas.chunks import Headers
from ..schemas.records import Rejection
from .layout import Layout

BLOCK_BYTES = 8 << 20
MAX_LINE_BYTES = 16 << 20
MAX_NESTING = 32
MAX_DECOMPRESSED_BYTES = 256 << 20


class BrowserClocks(NamedTuple):
    """What each row's timestamp can be checked against, in microseconds; 0 where it is unknown."""

    is_browser: np.ndarray
    """False for a server's row, whose clock is trusted."""
    received: np.ndarray
    published: np.ndarray
    """When its floors file was made."""


class Block(NamedTuple):
    """A block without a layout carries only rejected rows and warnings."""

    source: str
    layout: Layout | None = None
    columns: dict[str, pa.Array] = {}  # noqa: RUF012
    positions: np.ndarray = np.empty(0, np.int64)
    original: Callable[[np.ndarray], list[Any]] | None = None
    """Returns the raw form of the given rows, if the columns alone do not show it."""
    rejected: Sequence[Rejection] = ()
    warnings: Sequence[str] = ()
    missing_columns: Sequence[str] = ()
    """The full error message, if rows were rejected for a missing column."""
    skipped: Sequence[str] = ()
    """Files that turned out not to be logs."""
    semicolons: bool = False
    """Semicolon-separated files come from locales where 1.234 may mean 1,234."""
    not_auctions: Mapping[str, int] | None = None
    """Set only for Prebid logs: the number of events that are not auctions, by kind."""
    drawn_from: tuple[Headers, np.ndarray] | None = None
    """Where floors files gave the shares: each row's running set, and its file's timestamp."""
    clocks: BrowserClocks | None = None
    is_file: bool = False
    """Not messages, a lake's table or rows in memory."""
    repeated_headers: Sequence[int] = ()
    """The positions so far at which another file was appended to this one."""

    def take(self, rows: np.ndarray) -> "Block":
        if len(rows) == len(self.positions):
            return self
        whole = self.original
        return self._replace(
            columns={name: column.take(rows) for name, column in self.columns.items()},
            positions=np.asarray(self.positions)[rows],
            original=whole and (lambda some: whole(rows[some])),
        )
