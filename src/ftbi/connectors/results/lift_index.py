"""Find the current lift record of each publisher and day, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...schemas.outputs import Lifts
from .lift_batches import LiftBatch, read_batches

_FIELDS = ("day", "auctions", "duplicates", "ad_unit_rows", "first_timestamp", "last_timestamp")
_FIELDS += ("periods", "revision")
KEY = np.dtype([(name, np.int64) for name in ("publisher", *_FIELDS, "revenue", "file", "record")])
"""`publisher` is a number in the index's `publishers`, and `record` counts within its file."""
_COMPACT_AT = 200_000
_CACHED_BYTES = 160 << 20
"""The first files are kept in memory, up to this size, and so are read only once. If all of them
have thrice as much, none is kept: it would save little time, and their sums need the memory."""

LiftFile = Callable[[], Iterable[LiftBatch]]


def same_day_as_next(keys: np.ndarray) -> np.ndarray:
    """For keys that are sorted by publisher and day."""
    same = np.zeros(len(keys), bool)
    same[:-1] = (np.diff(keys["publisher"]) == 0) & (np.diff(keys["day"]) == 0)
    return same


def _current(parts: list[np.ndarray]) -> np.ndarray:
    keys = np.concatenate(parts)
    rows = keys["duplicates"] + keys["ad_unit_rows"]  # The order of `folder.latest_lifts`.
    order = (
        -keys["revenue"],
        rows,
        keys["auctions"],
        keys["revision"],
        keys["day"],
        keys["publisher"],
    )
    keys = keys[np.lexsort(order)]
    return keys[~same_day_as_next(keys)]


class LiftIndex:
    """Its files are read twice: for their keys, and then for the records that are wanted."""

    def __init__(self) -> None:
        self.publishers: dict[str, int] = {}
        """By key, so a publisher has a number for each of its segments."""
        self._files: list[LiftFile] = []
        self._cached: dict[int, list[LiftBatch]] = {}
        self._named: list[tuple[str, ...]] = []
        self._bytes_read = 0

    def add_files(self, paths: Sequence[Path], named: tuple[str, ...] = ()) -> np.ndarray:
        """The keys of one run's current records. A stream's files also hold superseded ones.

        `named` are the run's algorithms, which an earlier release did not store in its records.
        """
        self._named += [named] * len(paths)
        return self._add([partial(read_batches, path) for path in paths])

    def add_outputs(self, outputs: list[Lifts]) -> np.ndarray:
        batches = [LiftBatch.of(outputs)]
        self._named.append(())
        return self._add([lambda: batches])

    def _add(self, files: Sequence[LiftFile]) -> np.ndarray:
        parts, pending = [np.empty(0, KEY)], 0
        for file in files:
            first, kept = 0, list[LiftBatch]()
            for batch in file():
                self._bytes_read += batch.nbytes
                kept += [batch] * (self._bytes_read <= _CACHED_BYTES)
                parts.append(keys := np.empty(len(batch), KEY))
                keys["publisher"] = batch.keys(self.publishers)
                for name in _FIELDS:
                    keys[name] = batch.scalars(name)
                keys["revenue"] = batch.totals("algorithm_micros")
                keys["file"], keys["record"] = len(self._files), first + np.arange(len(batch))
                first, pending = first + len(batch), pending + len(batch)
                if pending >= max(_COMPACT_AT, len(parts[0])):
                    parts, pending = [_current(parts)], 0
            if self._bytes_read <= _CACHED_BYTES:
                self._cached[len(self._files)] = kept
            elif self._bytes_read > 3 * _CACHED_BYTES:
                self._cached.clear()
            self._files.append(file)
        return _current(parts)

    def read(self, keys: np.ndarray) -> Iterator[tuple[np.ndarray, LiftBatch, tuple[str, ...]]]:
        """These keys' records in batches, with their positions in `keys` and their run's names."""
        order = np.lexsort((keys["record"], keys["file"]))
        files, starts = np.unique(keys["file"][order], return_index=True)
        for file, positions in zip(files.tolist(), np.split(order, starts[1:]), strict=False):
            records, first = keys["record"][positions], 0
            for batch in self._cached.get(file) or self._files[file]():
                low, high = records.searchsorted([first, first + len(batch)])
                if low < high:
                    yield (
                        positions[low:high],
                        batch.take(records[low:high] - first),
                        self._named[file],
                    )
                first += len(batch)
