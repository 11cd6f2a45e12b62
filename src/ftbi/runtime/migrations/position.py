"""Format 1's bookmarks had no snapshot, so a reader goes back and rereads the open experiments."""

import json

import numpy as np

from ...kernels.jit import kernel
from ...schemas.records import Json
from ...schemas.times import BEFORE_ALL, HOUR

_BEGINNING = -2  # Kafka's name for a partition's first offset.


def migrate_bookmark(bookmark: Json) -> Json:
    position = json.loads(bookmark.get("position", "{}"))
    if position.get("version") != 1:
        return bookmark
    changes, recovery_log = (_rewind_folder if "files" in position else _rewind_kafka)(position)
    position |= changes | {"version": 2, "watermarks": [BEFORE_ALL]}
    return bookmark | {"position": json.dumps(position), "since_snapshot": recovery_log}


def is_rereading(bookmark: Json) -> bool:
    """Whether the watermark has gone back, and has yet to reach where it was."""
    position = json.loads(bookmark.get("position", "{}"))
    return position.get("promised", BEFORE_ALL) > position.get("watermarks", [BEFORE_ALL])[-1]


def _rewind_folder(position: Json) -> tuple[Json, Json | None]:
    closed, watermark = max(position["closed"], BEFORE_ALL + 1), position["watermarks"][-1]
    reread = {
        path: file
        for path, file in position["files"].items()
        if file["readable"] and (file["unconfirmed"] or file["latest"] >= closed)
    }
    return {"promised": watermark}, {"files": reread, "watermark": watermark}


def _rewind_kafka(position: Json) -> tuple[Json, Json | None]:
    """Each partition goes back to where its open days begin, with what `late_in_format_1` needs."""
    partitions, rereading = {}, {}
    for number, partition in position.get("lanes", {}).items():
        current = [partition["offset"], partition["high"], partition["previous"]]
        day_starts = (day[1:] for day in partition["days"][:1])
        offset, high, previous = min([current, *partition["recent"][:1], *day_starts])
        partitions[number] = {"offset": offset}
        if (until := max(partition["known"], partition["offset"])) > max(offset, _BEGINNING):
            rereading[number] = {
                "until": until,
                "high": high,
                "previous": previous,
                "floors": partition["floors"],
            }
    promised = max(position["watermarks"][-1], position.get("promised", BEFORE_ALL))
    return {"lanes": partitions, "rereading": rereading, "promised": promised}, None


@kernel()
def _high_marks(times: np.ndarray, high: int, previous: int) -> tuple[np.ndarray, int, int]:
    marks = np.empty(len(times), np.int64)
    for i, now in enumerate(times):
        marks[i] = high
        high, previous = max(high, now if now <= high + HOUR else min(now, previous)), now
    return marks, high, previous


def late_in_format_1(
    saved: Json, offsets: np.ndarray, timestamps: np.ndarray, arrivals: np.ndarray, lateness: int
) -> np.ndarray:
    """Which of a partition's reread messages that release rejected as late."""
    times = np.minimum(timestamps, arrivals)
    marks, saved["high"], saved["previous"] = _high_marks(times, saved["high"], saved["previous"])
    late = timestamps < marks - lateness
    for offset, late_before in saved["floors"]:
        late |= (offsets >= offset) & (timestamps < late_before)
    return late
