"""One publisher's running sets over time, from its lift records."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...engine.phases.membership import SETTLED
from ...engine.state import TimelineEntry
from ...schemas.running_sets import RunningSet
from ..intervals import MIN_FOR_VERDICT

JOINED, LEFT, PINNED, UNPINNED = "joined", "left", "pinned", "unpinned"
CHANGED, INCUMBENT = "changed its rules", "became the incumbent"
Names = tuple[str, ...]
_INTERLEAVED = 3
"""A table's set that begins so many times in a day is interleaved with another."""


class Event(NamedTuple):
    timestamp: int
    algorithm: str
    what: str
    segment: str | None = None


class Phase(NamedTuple):
    """A day's auctions with one running set."""

    names: Names
    first: int
    auctions: int
    adds_up: bool
    """Its algorithms' mean shares add up to 1."""


class Day(NamedTuple):
    phases: list[Phase]
    timeline: list[TimelineEntry]
    drawn: frozenset[str]
    last: int


class Placed(NamedTuple):
    names: Names
    """A phase's set, without any algorithm that was only assumed to be running."""
    incumbent: str | None
    """None where it is not known, so that the phase compares nothing."""
    is_incomplete: bool = False
    """A table's set lacks an algorithm that was running, and had not been drawn yet."""


def parse_timeline(values: Sequence[int], names: Names) -> Iterator[TimelineEntry]:
    """As lift.avsc describes it."""
    at = 0
    while at < len(values):
        timestamp, file_version, count = values[at : (at := at + 3)]
        pairs = values[at : (at := at + 2 * count)]
        rules = tuple(pairs[1::2]) if any(pairs[1::2]) else ()
        running = RunningSet(tuple(names[k] for k in pairs[::2]), rules)
        yield TimelineEntry(timestamp, file_version, running)


class History:
    """`named` are the run's own algorithms, with which a table's running set starts."""

    def __init__(self, days: Sequence[Day], named: Names) -> None:
        self.events, self.phases = list[Event](), list[Placed]()
        self.running: Names = ()
        """At the end, apart from any pin."""
        self._named, self._rules = named, dict[str, int]()
        self._latest: TimelineEntry | None = None
        self._replaced: Names = ()
        incumbents = [self._add_day(day) for day in days]
        first = next(filter(None, incumbents), None) or days[-1].phases[-1].names[0]
        self.incumbents = [incumbent or first for incumbent in incumbents]
        """At the end of each day."""
        self.phases = [
            phase._replace(incumbent=phase.incumbent or first) if len(phase.names) == 1 else phase
            for phase in self.phases
        ]
        is_table = not any(entry.running.rules for day in days for entry in day.timeline)
        sets = {phase.names for day in days for phase in day.phases if len(phase.names) > 1}
        self.has_inferred_changes = is_table and len(sets) > 1

    def joined_at(self) -> dict[str, int]:
        """For the algorithms that were not running at first."""
        firsts = {e.algorithm: e for e in reversed(self.events) if e.what in (JOINED, LEFT)}
        return {name: event.timestamp for name, event in firsts.items() if event.what == JOINED}

    def _assumed(self, day: Day, entries: list[TimelineEntry]) -> set[str]:
        """A table's first rows do not show which of the named algorithms are running."""
        if any(entry.running.rules for entry in entries):
            return set()
        tests = [entry.running.names for entry in entries if not entry.running.is_pin]
        known = tests[-1] if tests and not {*self._named} <= {*tests[-1]} else self.running
        undrawn = {*self._named} - day.drawn - {*known} if known else set()
        lasted = (phase.names for phase in day.phases if phase.auctions >= MIN_FOR_VERDICT)
        return undrawn.difference(*lasted)

    def _incomplete(self, day: Day, entries: list[TimelineEntry], assumed: set[str]) -> set[Names]:
        """A table's algorithm joins when it is drawn: under a daily reset, anew each day."""
        tests = [entry.running for entry in entries if not entry.running.is_pin]
        if not tests or tests[-1].rules:
            return set()
        later = {*tests[-1].names} - assumed
        return {
            names
            for names, _, auctions, adds_up in day.phases
            if len(names) > 1 and auctions < MIN_FOR_VERDICT
            if {*names} - assumed < later or (not adds_up and {*names} - assumed < {*self.running})
        }

    def _debounced(self, day: Day, entries: list[TimelineEntry]) -> list[TimelineEntry]:
        """Old pages bring a table's earlier set back for moments, and those are not changes."""
        if max(Counter(entry.running for entry in entries).values()) < _INTERLEAVED:
            return entries
        ends = [*(entry.timestamp for entry in entries[1:]), day.last]
        auctions, span = sum(phase.auctions for phase in day.phases), day.last - day.phases[0].first
        kept, seen = list[TimelineEntry](), {self._replaced}
        for entry, end in zip(entries, ends, strict=True):
            lasted = (end - entry.timestamp) * auctions >= SETTLED * span
            if lasted or entry.running.names not in seen:
                kept.append(entry)
            seen.add(entry.running.names)
        return kept or entries[-1:]

    def _entries(self, day: Day) -> list[TimelineEntry]:
        entries, first = [*day.timeline], day.phases[0]
        if not entries or entries[0].timestamp > first.first:
            entries.insert(0, TimelineEntry(first.first, 0, RunningSet(first.names)))
        if is_table := not any(entry.running.rules for entry in entries):
            entries = self._debounced(day, entries)
        if len(entries) > 2 and is_table:
            # An algorithm that was named in advance, and first ran later that day.
            start, second, *later = ({*entry.running.names} for entry in entries)
            awaited = (start - second - {*self.running}) & set().union(*later)
            entries = entries[bool(awaited and len(second) > 1 and second < start) :]
        # With a daily reset, the engine cannot tell that a day's first page had an old file.
        latest = self._latest.file_version if self._latest else 0
        is_current = [entry.file_version >= latest for entry in entries]
        return entries[is_current.index(True) :] if any(is_current) else entries

    def _add_day(self, day: Day) -> str | None:
        """Returns the incumbent at its end, if it has had one."""
        entries, pins = self._entries(day), dict[Names, str | None]()
        incomplete = self._incomplete(day, entries, assumed := self._assumed(day, entries))

        def placed(names: Names) -> Placed:
            kept = tuple(name for name in names if name not in assumed)
            is_known = len(kept) > 1 and kept[0] == names[0]
            return Placed(kept, names[0] if is_known else None, names in incomplete)

        for entry in entries:
            if (running := entry.running).is_pin:
                self._follow(entry)
                pins[running.names] = self.running[0] if self.running else None
            elif (phase := placed(running.names)).incumbent and not phase.is_incomplete:
                self._follow(entry._replace(running=running._replace(names=phase.names)))
        incumbent = self.running[0] if self.running else None
        own = [
            placed(names) if len(names) > 1 else Placed(names, pins.get(names, incumbent))
            for names, *_ in day.phases
        ]
        # A phase whose incumbent is unknown must not pass for a pin.
        self.phases += (
            Placed((), None) if len(phase.names) > 1 and not found.incumbent else found
            for phase, found in zip(day.phases, own, strict=True)
        )
        candidates = [phase.incumbent for phase in own if phase.incumbent]
        return incumbent if incumbent in candidates or not candidates else candidates[-1]

    def _follow(self, entry: TimelineEntry) -> None:
        now, before, found = entry.running, self._latest and self._latest.running, []
        was_pinned = before.names if before and before.is_pin else ()
        if now.names != was_pinned:
            found += [(name, UNPINNED) for name in was_pinned]
            found += [(name, PINNED) for name in now.names if now.is_pin]
        if self.running and not now.is_pin:
            found += [(name, LEFT) for name in self.running if name not in now.names]
            found += [(name, JOINED) for name in now.names if name not in self.running]
            found += [(now.names[0], INCUMBENT)] * (now.names[0] != self.running[0])
        for name, rules in zip(now.names, now.rules, strict=False):
            found += [(name, CHANGED)] * (self._rules.get(name, rules) != rules)
            self._rules[name] = rules
        if before and before.names != now.names:
            self._replaced = before.names
        self.events += (Event(entry.timestamp, *event) for event in found)
        self._latest, self.running = entry, self.running if now.is_pin else now.names
