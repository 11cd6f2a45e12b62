"""Find the auctions that were removed from a folder while its stream was not reading.

A pause in event time may be an idle source, and a missing file may have been read in full. So a gap
takes both: the file that was read last has gone, and the next rows follow an unusual pause.
"""

import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import astuple, dataclass, field
from typing import NamedTuple

import numpy as np

from ...schemas.records import Json
from ...schemas.times import BEFORE_ALL, MINUTE, SECOND, to_datetime
from ..storage import FileInfo

_SHORTEST_GAP, _MAX_MARGIN = 5 * SECOND, 10 * MINUTE
_PAUSE_MEMORY = 30
"""A pause is forgotten over this many times its length."""
_AWAY_SECONDS = 60.0
"""After so long without a poll, as in an outage, the stream resumes as it does after a stop."""
_MAX_SERIES = 64
_WHOLE_SOURCE = ""
_ROTATION = re.compile(r"[._-]\d[\dT:._-]*(?=(\.[a-z]\w*)*$)|\.(gz|zst|bz2|xz|lz4)$")
_NUMBERED = re.compile(r"(.*?)(\d+)([^\d/]*?(?:\.[A-Za-z]\w*)*)")
_TIME = re.compile(r"20\d\d\D?[01]\d\D?[0-3]\d|1\d{9}|(?i:hour|minute|day)")

Gap = tuple[int, int]


class Arrival(NamedTuple):
    """A file that a poll read."""

    path: str
    log: str
    """The growing log that it holds, if any."""
    timestamps: np.ndarray


def utc_text(micros: int) -> str:
    return f"{to_datetime(micros):%Y-%m-%d %H:%M:%S} UTC"


def count_outliers(rows: int) -> int:
    """So many rows at one end may be stragglers, or from a wrong clock."""
    return min(rows // 2, 8 + rows // 20)


def _two_longest(pauses: np.ndarray) -> list[int]:
    longest = np.partition(pauses, -2)[-2:] if len(pauses) > 2 else np.sort(pauses)
    return longest[longest > 0].tolist()


def _skips_a_number(known: Iterable[str], new: Collection[str]) -> bool:
    """Whether files that are counted 6, 7, 8 now go on with 11. Times in names are not counts."""
    counts = defaultdict[tuple[str, str], dict[int, bool]](dict)
    for path in known:
        folder, _, name = path.rpartition("/")
        if (parts := _NUMBERED.fullmatch(name)) and not _TIME.search(name):
            counts[f"{folder}/{parts[1]}", parts[3]][int(parts[2])] = path in new
    for is_new in counts.values():
        last = max((number for number in is_new if not is_new[number]), default=None)
        later = [number for number in is_new if last is not None and number > last]
        if last and last - 1 in is_new and max(later, default=last) > last + len(later):
            return True
    return False


@dataclass
class _Series:
    """The rows of the whole source, or of one growing log and those that replace it."""

    latest: int = BEFORE_ALL
    info: FileInfo = FileInfo(0, 0)  # noqa: RUF009
    log: str = ""
    """The file and the growing log that have the latest row."""
    pauses: list[int] = field(default_factory=list)
    """The two longest of late, in order. One alone may have been an outage."""
    watched: float = 0.0
    """Seconds for which the stream has seen no later row."""
    last_wait: float = 0.0

    def gap_before(self, times: np.ndarray, anywhere: bool) -> Gap | None:
        """`times` are sorted, and later than `latest`. Retention removes the earliest rows."""
        edges = np.append(self.latest, times)
        pauses = np.diff(edges)
        first = len(pauses) if anywhere else count_outliers(len(pauses)) + 1
        usual = max(self.pauses[:1] + _two_longest(pauses[first:])[:1], default=0)
        # Waiting for the next file is not idleness. Once a source is seen to be idle, it may well
        # have been so for as long again.
        idle = max(self.watched - self.last_wait, 0) * SECOND
        limit = idle + max(1.5 * usual + min(3.5 * usual, _MAX_MARGIN), _SHORTEST_GAP, idle)
        if not usual or not len(long := np.flatnonzero(pauses[:first] > limit)):
            return None
        return int(edges[long[0] if anywhere else 0]), int(edges[long[-1] + 1])

    def extend(self, times: np.ndarray) -> None:
        if self.latest == BEFORE_ALL:
            edges = times[count_outliers(len(times)) :]
        else:
            edges = np.append(self.latest, times)
        faded = np.array(self.pauses, np.int64) - (edges[-1] - edges[0]) // _PAUSE_MEMORY
        self.pauses = _two_longest(np.append(faded, np.diff(edges)))
        self.latest, self.last_wait, self.watched = int(times[-1]), self.watched, 0.0


def _from_earlier_release(position: Json) -> dict[str, _Series]:
    files = [FileInfo(*file["looks"]) for file in position.get("files", {}).values()]
    if "previous" not in position or not files:
        return {}
    log = position["growing_logs"][-1][0] if position.get("growing_logs") else ""
    latest = max(position["previous"], position["high"])
    return {_WHOLE_SOURCE: _Series(latest, max(files, key=lambda info: info.modified), log)}


class GapDetector:
    def __init__(self, position: Json) -> None:
        self._series = {name: _Series(*saved) for name, saved in position.get("series", {}).items()}
        if "series" not in position:
            self._series = _from_earlier_release(position)
        self._suspects: set[str] = set()
        """Each of these is checked at its next rows."""
        self._observed_at = -float("inf")

    def to_json(self) -> Json:
        return {"series": {name: astuple(series) for name, series in self._series.items()}}

    def observe(
        self,
        listing: Mapping[str, FileInfo],
        known: Iterable[str],
        arrivals: list[Arrival],
        waited: float,
    ) -> Gap | None:
        """After a poll that `waited` so many seconds. `known` are all the files that were read."""
        now, skips_a_number = time.time(), False
        away, self._observed_at = now - self._observed_at, now
        holders = {arrival.log: arrival.path for arrival in arrivals if arrival.log}
        for series in self._series.values():
            if series.log in holders:  # It has grown, or been renamed or compressed.
                series.info = listing[holders[series.log]]
            series.watched += away if away <= waited + _AWAY_SECONDS else 0
        if away > waited + _AWAY_SECONDS:
            self._suspects = self._removed(listing)
            skips_a_number = _skips_a_number(known, {a.path for a in arrivals if not a.log})
        groups = defaultdict[str, list[Arrival]](list)
        for arrival in arrivals:
            if len(arrival.timestamps):
                groups[_WHOLE_SOURCE].append(arrival)
                if arrival.log:
                    groups[_ROTATION.sub("", arrival.path)].append(arrival)
        gaps = [
            gap
            for name, group in groups.items()
            if (gap := self._add(name, group, listing, skips_a_number and name == _WHOLE_SOURCE))
        ]
        for name in [*self._series][:-_MAX_SERIES]:
            if name != _WHOLE_SOURCE:
                del self._series[name]
        return (min(gap[0] for gap in gaps), max(gap[1] for gap in gaps)) if gaps else None

    def _removed(self, listing: Mapping[str, FileInfo]) -> set[str]:
        """A renamed file keeps its size and time."""
        present = {*listing.values()}
        return {name for name, each in self._series.items() if FileInfo(*each.info) not in present}

    def _add(
        self, name: str, arrivals: list[Arrival], listing: Mapping[str, FileInfo], anywhere: bool
    ) -> Gap | None:
        self._series[name] = series = self._series.pop(name, None) or _Series()
        times = np.concatenate([arrival.timestamps for arrival in arrivals])
        if not len(times := np.sort(times[times > series.latest])):
            return None
        is_suspect = (anywhere or name in self._suspects) and series.latest > BEFORE_ALL
        self._suspects.discard(name)
        if gap := series.gap_before(times, anywhere) if is_suspect else None:
            series.latest = gap[1]  # So that it is not learned as a pause.
        series.extend(times[times >= series.latest])
        last = max(arrivals, key=lambda arrival: arrival.timestamps.max())
        series.info, series.log = listing[last.path], last.log
        return gap
