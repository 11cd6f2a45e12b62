"""The page's curves and hours for some days. They stay encoded, as in the lift records."""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.varints import put_long
from ...schemas.chunks import as_array
from ...schemas.records import HOUR_START, HOUR_TRAFFIC, Json
from ...schemas.segments import segment_label, split_key
from ..lift_columns import LiftColumns
from ..report import Report
from .arrays import typed_array

_MAX_BYTES = 2_400_000
"""For the curves, and again for the hours."""
_BYTES_IN_A_VALUE = 3
_MINUTES_AROUND_A_DAY = 4096


def _field(
    name: str, encoded: np.ndarray, ends: np.ndarray, sets: list, of_day: np.ndarray
) -> Json:
    return {
        name: typed_array(encoded, "u1"),
        f"{name}Ends": typed_array(np.append(0, ends), "u4"),
        f"{name}Sets": sets,
        f"{name}Set": typed_array(of_day, "u4"),
    }


def _as_stored(report: Report, name: str, records: LiftColumns, rows: np.ndarray) -> Json:
    ends = records.sizes(name)[rows].cumsum()
    fitting = ends.searchsorted(_MAX_BYTES, "right")
    numbers, of_day = np.unique(records.set_numbers[rows], return_inverse=True)
    # A record may name an algorithm that was only assumed, and that is another publisher's.
    sets = [
        [n if n in report.choices else "(not running)" for n in records.sets[s]] for s in numbers
    ]
    return _field(
        name, as_array(records.encoded(name, rows[:fitting])), ends[:fitting], sets, of_day
    )


def hours_by_group(report: Report, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The records' hours, added up by group and hour, and each one's group. -1 leaves one out."""
    span, offset = _MINUTES_AROUND_A_DAY, _MINUTES_AROUND_A_DAY // 3
    slots, sums = [np.zeros(0, np.int64)], [np.zeros((0, HOUR_TRAFFIC + len(report.algorithms)))]
    for hours, records in report.lifts.slices(
        "hours", report.phases.by_name, np.flatnonzero(groups >= 0)
    ):
        slots.append(groups[records] * span + (hours[:, HOUR_START] + offset).clip(0, span - 1))
        distinct, of_hour = np.unique(np.concatenate(slots), return_inverse=True)
        columns = np.vstack([*sums, hours]).T
        slots, sums = [distinct], [np.column_stack([np.bincount(of_hour, c) for c in columns])]
    sums[0][:, HOUR_START] = slots[0] % span - offset
    return sums[0], slots[0] // span


@kernel()
def _encode(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As Avro longs, and where each row ends."""
    out, at, ends = (
        np.empty(10 * rows.size, np.uint8),
        np.int64(0),
        np.zeros(len(rows) + 1, np.int64),
    )
    for i in range(len(rows)):
        for value in rows[i]:
            at = put_long(out, at, value)
        ends[i + 1] = at
    return out[:at], ends


def _summed_hours(report: Report, days: np.ndarray) -> Json:
    """Of all the segments of each day."""
    width = HOUR_TRAFFIC + len(report.algorithms)
    fitting = days[: _MAX_BYTES // (24 * width * _BYTES_IN_A_VALUE)]
    places = np.full(len(report.lifts.days.owners), -1)
    places[fitting] = np.arange(len(fitting))
    hours, of_hour = hours_by_group(report, places[report.lifts.days.of_record])
    encoded, ends = _encode(hours.clip(-(2**62), 2**62).astype(np.int64))
    ends = ends[of_hour.searchsorted(np.arange(len(fitting)), "right")]
    return _field("hours", encoded, ends, [report.algorithms], 0 * days)


def day_details(report: Report, days: np.ndarray) -> Json:
    """A day shows the curve of its largest segment, and of that one's longest phase."""
    lifts, parts, records = report.lifts, report.lifts.by_phase, report.lifts.days.largest[days]
    by_length = np.lexsort((parts.longs("auctions"), parts.records))
    longest = by_length[parts.records.searchsorted(records, "right") - 1]
    details = {"first": typed_array(parts.longs("first_timestamp")[longest] // 1000, "f8")}
    details |= _as_stored(report, "curve", parts, longest)
    if not report.segments:
        return details | _as_stored(report, "hours", lifts, records)
    keys, of_day = np.unique(lifts.of_key[records], return_inverse=True)
    names = [segment_label(split_key(lifts.keys[key])[1] or "") for key in keys]
    of_curves = {"curveSegments": names, "curveSegment": typed_array(of_day, "u4")}
    return details | of_curves | _summed_hours(report, days)
