"""The ways in which exports spell an empty cell."""

import numpy as np
import pyarrow as pa

from ..block import is_text, nulls, pc, to_numpy

SPELLINGS = (
    *("\\n", "\\\\n", "null", "(null)", "<null>", "[null]", "nil", "<nil>", "none", "(none)"),
    *("na", "n/a", "<na>", "#n/a", "nan", "undefined", "(not set)", "-", "--", "—"),
)
"""In lower case. A publisher may be called any of these."""
# A spreadsheet's #N/A is a formula that failed, so the amount may well not be nothing.
_FOR_AMOUNTS = pa.array([spelling for spelling in SPELLINGS if spelling != "#n/a"])


def holds_no_amount(column: pa.Array) -> np.ndarray:
    if is_text(column):
        return nulls(column) | to_numpy(pc.is_in(pc.ascii_lower(column), _FOR_AMOUNTS), False)
    floats = column.type in (pa.float32(), pa.float64())
    return to_numpy(pc.is_nan(column), True) if floats else nulls(column)
