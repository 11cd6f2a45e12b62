"""A test's changes, and the periods of its comparisons, in words."""

from collections.abc import Sequence
from typing import NamedTuple

from ...schemas.segments import segment_label
from ...schemas.times import HOUR, to_datetime
from ..report import Report
from ..sums import Sums
from .wording import counted

_TOGETHER = 6 * HOUR
"""Publishers see one edit at their own next auctions, so within about this time."""


_Member = tuple[int, str | None]
"""A publisher, and a segment."""


class Change(NamedTuple):
    timestamp: int
    text: str


def short_time(report: Report, timestamp: int) -> str:
    return f"{to_datetime(int(timestamp), report.settings.timezone):%Y-%m-%d %H:%M}"


def combined_events(report: Report, publishers: Sequence[int] | None = None) -> list[Change]:
    """In order of time. An event of many publishers at about one time is one change."""
    rows = range(len(report.names)) if publishers is None else publishers
    events = [(event, row) for row in rows for event in report.phases.events[row]]
    changes, latest = [], dict[tuple[str, str], tuple[int, set[_Member]]]()
    for (timestamp, algorithm, what, segment), row in sorted(events, key=lambda e: e[0].timestamp):
        member = row, segment
        began, members = latest.get((algorithm, what), (timestamp, {member}))
        if member in members or timestamp - began > _TOGETHER:
            latest[algorithm, what] = timestamp, (members := set())
            changes.append((timestamp, algorithm, what, members))
        members.add(member)

    def text(algorithm: str, what: str, members: set[_Member]) -> str:
        owners, (row, segment) = {row for row, _ in members}, next(iter(members))
        who = [report.names[row] if len(owners) == 1 else counted(len(owners), "publisher")]
        who *= len(rows) > 1
        if segment is not None:
            who.append(
                segment_label(segment) if len(members) == 1 else f"{len(members):,} segments"
            )
        verb = f"was {what}" if what.endswith("pinned") else what
        return f"{algorithm} {verb}" + f" ({', '.join(who)})" * bool(who)

    return [Change(timestamp, text(*rest)) for timestamp, *rest in changes]


def compared_period(report: Report, sums: Sums, column: int) -> str:
    """For the first row. Empty where the algorithm ran whenever the incumbent did."""
    compared = sums.compared[0]
    if compared[column] in (0, compared[0]):
        return ""
    return " to ".join(short_time(report, times[0, column]) for times in sums.compared_period)
