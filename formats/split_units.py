"""What a split drew for, such as a user. Only a bucket is kept of it, and its id is never shown."""

import re

import numpy as np
import pyarrow as pa

from ..schemas.chunks import UNIT_BUCKETS, as_array
from ..schemas.compiled import kernel
from ..schemas.records import Rejection
from .block import Block
from .cells.ids import Texts, tidy_ids
from .column_names import role_of
from .options import ReadOptions

WITHHELD = "(not shown, as it may hold a split_unit)"
_MENTION = re.compile(r"split[\W_]?unit", re.IGNORECASE)


@kernel()
def _hashed(ends: np.ndarray, data: np.ndarray) -> np.ndarray:
    """FNV-1a, then a mixer, so that a bucket owes nothing to the hash that made the draw."""
    buckets = np.empty(len(ends) - 1, np.int64)
    for row in range(len(buckets)):
        key = np.uint64(0xCBF29CE484222325)
        for at in range(ends[row], ends[row + 1]):
            key = (key ^ np.uint64(data[np.uint64(at)])) * np.uint64(0x100000001B3)
        key = (key ^ key >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ key >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
        bucket = np.int64(key >> np.uint64(40)) % UNIT_BUCKETS
        buckets[row] = bucket if ends[row + 1] > ends[row] else -1
    return buckets


def buckets_of(column: pa.Array) -> np.ndarray:
    """-1 for a row with no unit. Stored sums are by bucket, so the hash must never change."""
    units = tidy_ids(Texts.of(column), None)
    return _hashed(units.ends, as_array(units.data))


def without_units(block: Block) -> Block:
    """For showing rejected rows: the columns that were read, but for the unit's."""
    if not block.layout or not block.layout.split_unit:
        return block
    shown = {
        name: cells for name, cells in block.columns.items() if name != block.layout.split_unit
    }
    return block._replace(columns=shown, original=None)


def withheld(rejection: Rejection, options: ReadOptions, log_has_units: bool) -> Rejection:
    """For a row that could not be cut into columns, so that any part of it may be a unit's id."""
    row = rejection["row"]
    named = any((role_of(ours) or "?")[0] == "split_unit" for ours, _ in options.columns)
    undecoded = bool(options.split) and isinstance(row, dict) and "base64" in row
    if row is not None and (log_has_units or named or undecoded or _MENTION.search(str(row))):
        return Rejection(rejection, row=WITHHELD)
    return rejection
