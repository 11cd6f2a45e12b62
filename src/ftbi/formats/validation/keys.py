"""Each row's key: its publisher, and its segment if the run has any."""

import numpy as np
import pyarrow as pa

from ...schemas.segments import segment_name, state_key
from ..values.names import MAX_NAME_BYTES, distinct_names
from .context import ValidationContext


def _names(context: ValidationContext, column: str) -> tuple[list[str], np.ndarray]:
    names, of_row = distinct_names(context.columns[column])
    # UTF-8 takes at most 4 bytes per character.
    if 4 * max(map(len, names), default=0) > MAX_NAME_BYTES:
        long = [i for i, name in enumerate(names) if len(name.encode()) > MAX_NAME_BYTES]
        context.violations.append((np.isin(of_row, long), f"{column} is too long"))
    return names, of_row


def _combined(
    first: np.ndarray, second: np.ndarray, count: int
) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The distinct pairs, and each row's index into them. `second` is below `count`."""
    coded = pa.array(first * count + second).dictionary_encode()
    pairs = [divmod(pair, count) for pair in coded.dictionary.to_pylist()]
    return pairs, coded.indices.to_numpy().astype(np.int64)


def _segments(context: ValidationContext) -> tuple[list[str], np.ndarray]:
    segments, of_row = list[tuple[str, ...]]([()]), np.zeros(len(context.block.positions), np.int64)
    for column in context.layout.segment:
        names, indexes = _names(context, column)
        values = ["", *names]
        pairs, of_row = _combined(of_row, indexes + 1, len(values))
        segments = [(*segments[earlier], values[index]) for earlier, index in pairs]
    return [*map(segment_name, segments)], of_row


def parse_keys(context: ValidationContext) -> tuple[list[str], np.ndarray]:
    """The distinct keys, and each row's index into them."""
    publishers, groups = _names(context, column := context.layout.publisher)
    context.violations.append((groups < 0, f"{column} is missing"))
    groups = np.maximum(groups, 0)
    if not (context.layout.segment and publishers):
        return publishers, groups
    segments, of_row = _segments(context)
    pairs, groups = _combined(groups, of_row, len(segments))
    return [state_key(publishers[p], segments[s]) for p, s in pairs], groups
