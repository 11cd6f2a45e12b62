"""The strings that exports use for null."""

import numpy as np
import pyarrow as pa

from .arrays import is_text, nulls, pc, to_numpy

NULL_MARKERS = (
    *("\\n", "\\\\n", "null", "(null)", "<null>", "[null]", "nil", "<nil>", "none", "(none)"),
    *("na", "n/a", "<na>", "#n/a", "nan", "undefined", "(not set)", "-", "--", "—"),
)
"""In lower case. They do not apply to publishers, which may have any of these names."""
# A spreadsheet's #N/A is a failed formula, so the amount is unknown, not empty.
_AMOUNT_MARKERS = pa.array([marker for marker in NULL_MARKERS if marker != "#n/a"])


def is_empty_amount(column: pa.Array) -> np.ndarray:
    if is_text(column):
        return nulls(column) | to_numpy(pc.is_in(pc.ascii_lower(column), _AMOUNT_MARKERS), False)
    floats = column.type in (pa.float32(), pa.float64())
    return to_numpy(pc.is_nan(column), True) if floats else nulls(column)
