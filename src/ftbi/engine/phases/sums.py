"""Sum each day's auctions by phase: each running set has its own sums, in its own columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.packed_state import PackedStates
from ..kinds import LogKind
from ..policies import Served
from ..state import DayPhases, TimelineEntry
from ..unpacking import Unpacked
from .slices import PhaseBatch

_OTHER = 127
"""As the choice before an auction: an algorithm that is not in its set."""
_MAX_TIMELINE = 500  # A lift record must fit in a Kafka message.


class DaySoFar(NamedTuple):
    sums: dict[tuple[str, ...], bytes]
    """By running set, in the order in which they began."""
    timeline: list[TimelineEntry]

    @classmethod
    def of(cls, day_sums: bytes, phases: DayPhases | None) -> "DaySoFar":
        if not (day_sums and phases):
            return cls({}, [])
        return cls({phases.first: day_sums, **dict(phases.others)}, [*phases.timeline])

    def stored(self) -> tuple[bytes, DayPhases]:
        (names, sums), *others = self.sums.items()
        return sums, DayPhases(names, tuple(others), tuple(self.timeline))


class Learned(NamedTuple):
    """Auctions and what they were served, as `LogKind.sum_days` takes them."""

    days: np.ndarray
    previous: np.ndarray
    auctions: np.ndarray
    columns: Unpacked
    served: Served

    def of_spans(
        self, starts: np.ndarray, lengths: np.ndarray, day_of: np.ndarray, columns: np.ndarray
    ) -> "Learned":
        """Some spans with one running set, each as a part of a day, in that set's `columns`."""
        offsets, served = lengths.cumsum() - lengths, self.served
        rows = (starts - offsets).repeat(lengths) + np.arange(lengths.sum())
        served_rows = (starts + day_of - offsets - np.arange(len(starts))).repeat(lengths + 1)
        served_rows += np.arange(len(served_rows))
        places = np.full(served.mixtures.shape[1], _OTHER, np.int8)
        places[columns] = np.arange(len(columns))

        days = self.days[day_of]
        before = np.where(
            starts == days["start"], self.previous[day_of], served.policy[starts + day_of - 1]
        )
        days["start"], days["end"] = offsets, offsets + lengths
        some = Unpacked(*(column[rows] for column in self.columns))
        some = some.in_columns(columns)._replace(
            drawn=places[some.drawn].astype(np.int64),
            absent=np.zeros_like(some.absent),
        )
        mixtures = served.mixtures[served_rows]
        own = mixtures.take(columns, axis=1)
        for k in np.flatnonzero(places == _OTHER):
            own[:, 0] += mixtures[:, k]
        ftbi, auto, ftl, policy = (places[each[served_rows]] % _OTHER for each in served[:4])
        own_served = Served(
            ftbi, auto, ftl, policy, own, served.reasons[served_rows], served.evidence[served_rows]
        )
        previous = np.where(before < 0, before, places[before])
        return Learned(days, previous, self.auctions[rows], some, own_served)


def _add_phases(kind: LogKind, phases: PhaseBatch, learned: Learned, days: list[DaySoFar]) -> None:
    day_of = learned.days["start"].searchsorted(phases.starts, "right") - 1
    for span, start, day in zip(phases.spans, phases.starts.tolist(), day_of.tolist(), strict=True):
        days[day].sums.setdefault(span.running.names, b"")
        if span.in_timeline:
            timestamp, now = int(learned.columns.timestamps[start]), span.membership
            days[day].timeline[_MAX_TIMELINE - 1 :] = ()
            days[day].timeline.append(TimelineEntry(timestamp, now.file_version, now.in_force))
    for number, (names, columns) in enumerate(zip(phases.sets, phases.columns, strict=True)):
        spans = phases.set_of_span == number
        own = learned.of_spans(phases.starts[spans], phases.lengths[spans], day_of[spans], columns)
        # The kernel keeps one day's sums for each publisher, so each day stands in for one.
        present, firsts, own.days["publisher"] = np.unique(day_of[spans], True, True)
        saved = [days[day].sums[names] for day in present.tolist()]
        own.days["opens"] = False
        own.days["opens"][firsts] = [not sums for sums in saved]
        summed = kind.sum_days(kind.empty_sums(len(names)), PackedStates.of(saved), *own)
        for day, sums in zip(present.tolist(), summed.open_days.each(), strict=True):
            days[day].sums[names] = sums


def sum_by_phase(
    kind: LogKind, phases: PhaseBatch, learned: Learned, open_days: Sequence[DaySoFar]
) -> Iterator[tuple[int, DaySoFar]]:
    """Each of the days, and its publisher. A day that does not open continues the `open_days`."""
    owners = learned.days["publisher"].tolist()
    days = [
        DaySoFar({}, []) if opens else open_days[owner]
        for owner, opens in zip(owners, learned.days["opens"].tolist(), strict=True)
    ]
    _add_phases(kind, phases, learned, days)
    return zip(owners, days, strict=True)
