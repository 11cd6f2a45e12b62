"""One publisher's experiments, from packed auctions to records. No Beam here."""

import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ..learners import dump_state, load_state
from ..learners.interface import MAX_TURNOVER
from ..schemas.chunks import read_auction, read_values
from ..schemas.compiled import kernel
from ..schemas.records import OVERFLOW, SHARE_SCALE, Decisions, Record, Rejection, format_money
from ..schemas.settings import Settings
from ..schemas.times import END, day_of, to_datetime
from . import tally
from .decisions import encode_decisions
from .ordering import put_in_order
from .serving import Experiment
from .tally import Tally

DECISIONS, LIFT, SELECTION, REJECTED = OUTPUTS = ("decisions", "lift", "selection", "rejected")
Output = tuple[str, Any]
"""A tag, and its Decisions, list of lift records, selection record or list of rejections."""

CONFLICT = "another row has this publisher, timestamp and id, with other amounts"
# Auctions learned at a time: few enough that the kernels' columns stay in the processor's cache.
_STEP = 16_384
_SORTED_AT_ONCE = 2_000_000
_LENGTH = struct.Struct("<q")


def plain_records(output: Output) -> list[Any]:
    """An Output's records, as fastavro would read them."""
    tag, payload = output
    if tag == DECISIONS:
        return list(payload.records())
    if tag == LIFT:
        times = ("first_timestamp", "last_timestamp")
        return [lift | {name: to_datetime(lift[name]) for name in times} for lift in payload]
    return [payload] if tag == SELECTION else payload


@kernel()
def _within_turnover(revenue: np.ndarray, turnover: int) -> tuple[int, int]:
    """How many of these auctions fit under MAX_TURNOVER, and the turnover after them."""
    for i in range(len(revenue)):
        largest = 0
        for k in range(revenue.shape[1]):
            largest = max(largest, abs(revenue[i, k]))
        if turnover + largest > MAX_TURNOVER:
            return i, turnover
        turnover += largest
    return len(revenue), turnover


def _time_slices(timestamps: np.ndarray) -> Iterator[Any]:
    """Rows in slices of time, so that a huge publisher needs no huge copy."""
    if len(timestamps) <= _SORTED_AT_ONCE:
        yield slice(None)
        return
    cuts = np.unique(np.sort(timestamps[::1000])[:: _SORTED_AT_ONCE // 1000])
    parts = np.empty(len(timestamps), np.uint16)
    for start in range(0, len(timestamps), _SORTED_AT_ONCE):
        rows = slice(start, start + _SORTED_AT_ONCE)
        parts[rows] = np.searchsorted(cuts, timestamps[rows], "right")
    order = np.argsort(parts, kind="stable")
    for start, end in pairwise([0, *np.cumsum(np.bincount(parts))]):
        yield order[start:end]


class Publisher:
    """`weights` and `baselines` are what `save` gave."""

    def __init__(
        self, name: str, settings: Settings, weights: bytes = b"", baselines: bytes = b""
    ) -> None:
        self.name, self.settings = name, settings
        self.switches = 0
        self._experiment: Experiment | None = None
        self._tally: Tally | None = None
        if weights:
            states, at = [load_state(weights)], 0
            while at < len(baselines):
                end = at + _LENGTH.size + _LENGTH.unpack_from(baselines, at)[0]
                states.append(load_state(baselines[at + _LENGTH.size : end]))
                at = end
            sums = states.pop()
            self._experiment = Experiment(settings, states)
            self._tally = Tally(*sums) if sums else None

    def save(self) -> tuple[bytes, bytes]:
        """FTBI's weights; and the other learners with the day's sums. Empty between experiments."""
        if self._experiment is None:
            return b"", b""
        weights, *rest = map(dump_state, (*self._experiment.save(), self._tally or ()))
        return weights, b"".join(_LENGTH.pack(len(part)) + part for part in rest)

    @property
    def day_end(self) -> int:
        return int(self._tally.counts[tally.DAY_END]) if self._tally else END

    def lift(self) -> list[Record]:
        """The open day's running sums."""
        return [self._tally.record(self.name, self.settings)] if self._tally else []

    def selection(self, provisional_from: int = END) -> Record | None:
        if self._tally is None or self._experiment is None:
            return None
        latest = int(self._tally.counts[tally.LATEST])
        return {
            "publisher": self.name,
            "algorithm": self.settings.algorithms[self._tally.counts[tally.SELECTED]],
            "timestamp": to_datetime(latest),
            "settled": to_datetime(min(latest, provisional_from)),
            "rounds": self._experiment.rounds,
        }

    def close_day(self) -> list[Record]:
        records, self._tally = self.lift(), None
        if self.settings.reset == "day":
            self._experiment = None
        return records

    def learn(
        self, data: np.ndarray, timestamps: np.ndarray, places: np.ndarray, provisional: bool
    ) -> Iterator[Output]:
        """Take auctions, in any order, that all come after those taken so far."""
        for rows in _time_slices(timestamps):
            times, kept, duplicates, conflicts = put_in_order(
                data, timestamps[rows], places[rows], self.settings.width
            )
            rejected = self.reject(data, conflicts, CONFLICT)
            lifts, encoded, count, start = [], [], 0, 0
            while start < len(times):
                if times[start] >= self.day_end:
                    lifts += self.close_day()
                end = start + _STEP
                taken, *decisions = self._learn_in_day(
                    data, times[start:end], kept[start:end], duplicates[start:end], provisional
                )
                if not taken:
                    copies = kept[[start] * (1 + duplicates[start])]
                    rejected += self.reject(data, copies, OVERFLOW)
                count += decisions[0]
                encoded.append(decisions[1])
                start += taken or 1
            if count:
                yield DECISIONS, Decisions(count, b"".join(encoded), provisional)
            if lifts:
                yield LIFT, lifts
            if rejected:
                yield REJECTED, rejected

    def _learn_in_day(
        self,
        data: np.ndarray,
        times: np.ndarray,
        places: np.ndarray,
        duplicates: np.ndarray,
        provisional: bool,
    ) -> tuple[int, Any, Any]:
        """Learn up to the day's end. Gives the auctions taken, and their decisions."""
        settings, first = self.settings, int(times[0])
        experiment = self._experiment = self._experiment or Experiment(settings)
        sums = self._tally or Tally.open(*day_of(first, settings.timezone), first, settings)
        n = times.searchsorted(sums.counts[tally.DAY_END])
        values = read_values(data, places[:n], settings.width)
        revenue = np.ascontiguousarray(values[:, :-2]) if settings.split else values
        n, experiment.turnover = _within_turnover(revenue, experiment.turnover)
        if not n:
            return 0, 0, b""
        times, first_round, switches = times[:n], experiment.rounds + 1, sums.counts[tally.SWITCHES]
        served = experiment.serve(times, revenue[:n])
        sums.add(times, values, duplicates, served)
        self._tally = sums
        self.switches += int(sums.counts[tally.SWITCHES] - switches)
        return n, *encode_decisions(
            self.name, settings, provisional, data, places, times, first_round, served
        )

    def reject(self, data: np.ndarray, places: np.ndarray, reason: str) -> list[Rejection]:
        """The row is given as it was understood; its source and position lead to the original."""
        rejections: list[Rejection] = []
        names = self.settings.algorithms
        for place in places:
            source, auction_id, position, (timestamp, *values) = read_auction(
                data, place, self.settings.width
            )
            row: Record = {
                "publisher": self.name,
                "timestamp": to_datetime(timestamp).isoformat(),
                "auction_id": auction_id or None,
            }
            if self.settings.split:
                drawn, share = values[-2], values[-1] / SHARE_SCALE
                revenue = format_money(round(values[drawn] * share))
                row |= {"algorithm": names[drawn], "share": share, "revenue": revenue}
            else:
                row |= {f"revenue_{n}": format_money(v) for n, v in zip(names, values, strict=True)}
            rejections.append(Rejection(source=source, position=position, reason=reason, row=row))
        return rejections
