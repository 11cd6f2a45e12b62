"""Each publisher's algorithms, and the place of each phase's sums among them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...schemas.records import DRAW_TESTS
from ...schemas.segments import split_key
from ...schemas.settings import Settings
from ...schemas.times import AFTER_ALL, BEFORE_ALL
from ..intervals import ratio
from ..lift_columns import Layout, LiftColumns
from ..sums import Sums
from .history import Day, Event, History, Names, Phase, Placed, parse_timeline


def _days(lifts: LiftColumns) -> Iterator[Day]:
    parts = lifts.by_phase
    counts, weights = (parts.table("draws")[:, column::3] for column in range(2))
    adds_up = ratio(counts, weights).sum(axis=1) > 0.998
    columns = parts.set_numbers, parts.longs("first_timestamp"), parts.longs("auctions"), adds_up
    phases = [
        Phase(lifts.sets[n], *rest) for n, *rest in zip(*(c.tolist() for c in columns), strict=True)
    ]
    bounds = pairwise(parts.records.searchsorted(np.arange(len(lifts) + 1)).tolist())
    fields = (
        lifts.set_numbers.tolist(),
        lifts.lists("timeline"),
        lifts.table("draws")[:, ::3].tolist(),
        lifts.longs("last_timestamp").tolist(),
    )
    for (start, end), number, timeline, draws, last in zip(bounds, *fields, strict=True):
        names = lifts.sets[number]
        drawn = frozenset(name for name, count in zip(names, draws, strict=False) if count)
        yield Day(phases[start:end], [*parse_timeline(timeline, names)], drawn, last)


class Phases:
    """Sums have a column for each of a publisher's algorithms, and the first is its incumbent.

    A phase with another incumbent than the publisher's latest is past. It is in the totals, and in
    no comparison but its own.
    """

    def __init__(
        self, lifts: LiftColumns, settings: Settings, histories: Sequence[History] = ()
    ) -> None:
        """`histories` are those of another view of the same records."""
        self.histories = histories
        """By key, unless nothing ever changed."""
        self._lifts, self._settings, self._parts = lifts, settings, lifts.by_phase
        publishers, sets = len(lifts.publishers), np.unique(self._parts.set_numbers).tolist()
        self.algorithms = lifts.sets[sets[0]] if sets else settings.algorithms
        """All of the publishers', with the incumbent of most auctions first."""
        self.is_uniform = len(sets) <= 1 and len(self.algorithms) > 1
        """Every auction had the same running set."""
        self.events: list[list[Event]] = [[]] * publishers
        self.columns = np.tile(np.arange(len(self.algorithms)), (publishers, 1))
        """By publisher, indexes into `algorithms`, and then -1."""
        self.running = self.columns >= 0
        """By publisher and column: it is in the latest running set."""
        self.is_current_day = np.ones(len(lifts.days.owners), bool)
        self._is_current = self._is_days = np.ones(len(self._parts), bool)
        self._by_publisher = self._by_incumbent = None
        if self.is_uniform and not lifts.counts("timeline").any():
            return
        if not histories:
            days, bounds = (
                [*_days(lifts)],
                lifts.of_key.searchsorted(np.arange(len(lifts.keys) + 1)),
            )
            self.histories = [History(days[a:b], settings.algorithms) for a, b in pairwise(bounds)]
        self.events = [[] for _ in range(publishers)]
        for key, owner, history in zip(lifts.keys, lifts.key_owners, self.histories, strict=True):
            self.events[owner] += (e._replace(segment=split_key(key)[1]) for e in history.events)
        for events in self.events if settings.segment else ():
            events.sort(key=lambda event: event.timestamp)
        if not self.is_uniform:
            self._place()

    @cached_property
    def _leading(self) -> list[History]:
        """By publisher, that of its largest recent segment, whose incumbent and set stand."""
        lifts, dates = self._lifts, self._lifts.longs("day")
        np.maximum.at(last := np.full(len(lifts.publishers), BEFORE_ALL), lifts.owners, dates)
        recent = lifts.longs("auctions") * (dates >= last[lifts.owners] - 1)
        is_tested = np.array([bool(history.running) for history in self.histories])
        order = np.lexsort((np.bincount(lifts.of_key, recent), is_tested, lifts.key_owners))
        ends = lifts.key_owners.searchsorted(np.arange(len(last)), "right")
        return [self.histories[key] for key in order[ends - 1].tolist()]

    @cached_property
    def _days(self) -> np.ndarray:
        """Each part's index into the publishers' days."""
        return self._lifts.days.of_record[self._parts.records]

    def _all_names(self, placed: list) -> Names:
        """In the order in which they first ran, after the incumbent of most auctions."""
        auctions, weights = np.bincount(self._lifts.owners, self._lifts.longs("auctions")), {}
        for history, count in zip(self._leading, auctions.tolist(), strict=True):
            weights[history.incumbents[-1]] = weights.get(history.incumbents[-1], 0) + count
        order = self._parts.longs("first_timestamp").argsort(kind="stable").tolist()
        sets = dict.fromkeys(placed[row].names for row in order)
        return tuple(
            dict.fromkeys(
                (max(weights, key=weights.__getitem__), *(n for s in sets for n in s), *weights)
            )
        )

    def _place(self) -> None:
        histories, parts, days = self.histories, self._parts, self._lifts.days
        placed, incumbents, seen = list[Placed](), list[str](), [set[str]() for _ in self._leading]
        for owner, history in zip(self._lifts.key_owners.tolist(), histories, strict=True):
            phases, of_days, leading = history.phases, history.incumbents, self._leading[owner]
            if leading.running and not history.running:  # A segment that was always pinned.
                of_days = [incumbent := leading.incumbents[-1]] * len(of_days)
                phases = [p._replace(incumbent=p.incumbent and incumbent) for p in phases]
            placed += phases
            incumbents += of_days
            seen[owner].update(name for phase in phases for name in phase.names)
        self._placed = placed
        self.algorithms = self._all_names(placed)
        index, own = {name: k for k, name in enumerate(self.algorithms)}, list[Names]()
        for history, names in zip(self._leading, seen, strict=True):
            others = sorted(names, key=index.__getitem__)
            own.append(tuple(dict.fromkeys((history.incumbents[-1], *others))))
        width = max(2, *map(len, own))
        self.columns, self.running = (
            np.full((len(own), width), -1),
            np.zeros((len(own), width), bool),
        )
        for row, (names, history) in enumerate(zip(own, self._leading, strict=True)):
            self.columns[row, : len(names)] = [index[name] for name in names]
            self.running[row, : len(names)] = [name in history.running for name in names]

        of_day = np.array([index.get(name, -2) for name in incumbents])[days.largest]
        self._incumbents = np.array([index.get(phase.incumbent or "", -1) for phase in placed])
        self.is_current_day = of_day == self.columns[days.owners, 0]
        self._is_current = self._incumbents == self.columns[parts.owners, 0]
        self._is_days = self._incumbents == of_day[self._days]

        # An algorithm that was only assumed goes to a column past the last, which is dropped.
        places = np.full((len(parts), max(map(len, parts.sets))), width)
        rows = zip(parts.owners.tolist(), parts.set_numbers.tolist(), placed, strict=True)
        for row, (owner, number, phase) in enumerate(rows):
            names = parts.sets[number]
            places[row, : len(names)] = [
                own[owner].index(n) if n in phase.names else width for n in names
            ]
        self._by_publisher = self._by_incumbent = Layout(places, width)
        if not self._is_current.all():
            first = (self.columns[parts.owners] == self._incumbents[:, None]).argmax(axis=1)[
                :, None
            ]
            swapped = np.select([places == first, places == 0], [0, first], places)
            self._by_incumbent, self._swapped_with = Layout(swapped, width), first[:, 0]

    def _is_deciding(self, only_latest: np.ndarray) -> np.ndarray:
        owners, firsts = self._parts.owners, self._parts.longs("first_timestamp")
        sets = [{*history.running} for history in self._leading]
        has_all = self._is_current & [
            sets[o] == {*phase.names} if only_latest[o] else sets[o] <= {*phase.names}
            for o, phase in zip(owners.tolist(), self._placed, strict=True)
        ]
        is_incomplete = np.array([phase.is_incomplete for phase in self._placed])
        np.minimum.at(
            began := np.full(len(self.columns), AFTER_ALL), owners[has_all], firsts[has_all]
        )
        is_later = ((self._parts.algorithm_counts == 1) | is_incomplete) & (firsts >= began[owners])
        return self._is_current & (has_all | is_later | (began[owners] == AFTER_ALL))

    def deciding(self, only_latest: np.ndarray) -> tuple[Sums, Sums, np.ndarray] | None:
        """What advice rests on: the phases in which all of the latest running set ran, and pins.

        For the publishers in `only_latest`, not those in which another algorithm ran too.
        Returns their sums by publisher and by day, and the days' owners; None if that is all.
        """
        if self.is_uniform or (kept := self._is_deciding(only_latest)).all():
            return None
        days, of_phase = np.unique(self._days[kept], return_inverse=True)
        groups = np.full(len(kept), -1)
        groups[kept] = of_phase
        by_day, owners = self._compared.grouped(groups, len(days)), self._lifts.days.owners[days]
        return by_day.grouped(owners, len(self.columns)), by_day, owners

    @property
    def has_past(self) -> bool:
        return self._by_incumbent is not self._by_publisher

    def _sums(self, columns: np.ndarray, layout: Layout | None) -> Sums:
        sums = Sums.of(self._parts, self._settings, self.algorithms, columns, layout)
        if self.is_uniform:
            return sums
        inferred = np.array([history.has_inferred_changes for history in self.histories])
        inferred = inferred[self._parts.of_key, None]
        # These tests take one of two shares for 1 less the other. Just before a third algorithm's
        # first draw in a table, it is not.
        kept = ~(inferred & np.isin(DRAW_TESTS, ("incumbent", "minority")))
        # That first draw began its phase, so it is no evidence of too much traffic.
        follows = (np.diff(self._parts.records, prepend=-1) == 0)[:, None] & inferred
        before, draws = np.roll(sums.compared, 1, axis=0), sums.draws.copy()
        has_joined = follows & (before == 0) & (before[:, :1] > 0) & (sums.compared > 0)
        draws[..., 1] -= has_joined * np.maximum(ratio(draws[..., 1], draws[..., 0]) - 1, 0)
        # A table's first rows are summed with every named algorithm, even one that joins later.
        first, joins = sums.compared_first.copy(), [h.joined_at() for h in self.histories]
        for row, column in np.argwhere(inferred & (sums.compared > 0)).tolist():
            name, own = self.algorithms[columns[row, column]], joins[self._parts.of_key[row]]
            first[row, column] = max(first[row, column], own.get(name, BEFORE_ALL))
        tests = sums.draw_tests * kept[..., None]
        return replace(sums, draws=draws, draw_tests=tests, compared_first=first)

    @cached_property
    def _logged(self) -> Sums:
        columns = self.columns[self._parts.owners]
        return self._sums(columns, self._by_publisher)

    @cached_property
    def _compared(self) -> Sums:
        """Each phase's own incumbent has the first column."""
        if not self.has_past:
            return self._logged
        columns, rows = self.columns[self._parts.owners], np.arange(len(self._parts))
        first, other = columns[:, 0].copy(), columns[rows, self._swapped_with]
        columns[rows, self._swapped_with], columns[:, 0] = first, other
        return self._sums(columns, self._by_incumbent)

    def by_day(self) -> tuple[Sums, Sums]:
        """The phases with the incumbent of the day's end; and all of them."""
        if (np.diff(self._days) > 0).all() and not self.has_past:
            return self._logged, self._logged
        return self._grouped(self._days, len(self._lifts.days.owners), self._is_days)

    def by_publisher(self) -> tuple[Sums, Sums]:
        """The phases that are not past; and all of them."""
        return self._grouped(self._parts.owners, len(self.columns), self._is_current)

    def _grouped(self, groups: np.ndarray, count: int, kept: np.ndarray) -> tuple[Sums, Sums]:
        logged = self._logged.grouped(groups, count)
        if not self.has_past:
            return logged, logged
        return self._compared.grouped(np.where(kept, groups, -1), count), logged

    @cached_property
    def by_phase(self) -> tuple[Sums, np.ndarray, np.ndarray]:
        """Where a publisher had several: each set's sums, its owner, and if it is current."""
        owners, keys = self._parts.owners, dict[tuple, int]()
        groups = np.full(len(owners), -1)
        for row, phase in enumerate(() if self.is_uniform else self._placed):
            if phase.incumbent and not phase.is_incomplete:
                groups[row] = keys.setdefault((owners[row], phase), len(keys))
        of_group = np.array([owner for owner, _ in keys], int)
        is_kept = np.bincount(of_group)[of_group] > 1
        groups = np.append(np.where(is_kept, is_kept.cumsum() - 1, -1), -1)[groups]
        is_current = np.zeros(is_kept.sum(), bool)
        is_current[groups[groups >= 0]] = self._is_current[groups >= 0]
        return self._compared.grouped(groups, len(is_current)), of_group[is_kept], is_current

    @property
    def by_name(self) -> Layout | int:
        """For the days' records, with a column for each of `algorithms`."""
        width, sets = len(self.algorithms), self._lifts.sets
        if self.is_uniform and self._parts is self._lifts:
            return width
        index = {name: k for k, name in enumerate(self.algorithms)}
        numbers, of_day = np.unique(self._lifts.set_numbers, return_inverse=True)
        places = np.full((len(numbers), max(map(len, sets))), width)
        for row, number in zip(places, numbers.tolist(), strict=True):
            row[: len(sets[number])] = [index.get(name, width) for name in sets[number]]
        return Layout(places[of_day], width)
