"""Cut publishers' auctions where their learners' algorithms change, and batch the pieces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...schemas.running_sets import RunningSet, name_hash
from ...schemas.settings import MAX_ALGORITHMS
from ..policies import Served
from ..state import Membership
from ..unpacking import Unpacked
from .membership import SETTLED, joined, respelled, settled, starting_with, with_new_rules
from .runs import Run


class Span(NamedTuple):
    """Some auctions of a run, and the publisher's membership once they have been learned."""

    start: int
    end: int
    running: RunningSet
    membership: Membership
    in_timeline: bool
    """Its first auction gets an entry in the day's timeline."""


@dataclass
class Segment:
    """Some auctions of one publisher, during which its learners have the same columns."""

    publisher: int
    before: Membership
    new_rules: tuple[str, ...]
    spans: list[Span] = field(default_factory=list)


def _segments(
    publisher: int, runs: Iterator[Run], days: list, membership: Membership
) -> list[Segment]:
    segments, day = list[Segment](), -1

    def add(start: int, end: int, after: Membership, rules: tuple[str, ...], noted: bool) -> None:
        nonlocal membership
        if rules or after.algorithms != membership.algorithms or not segments:
            segments.append(Segment(publisher, membership, rules))
        membership = after._replace(streak=min(after.streak + end - start, SETTLED))
        segments[-1].spans.append(Span(start, end, after.latest, membership, noted))

    for start, end, index, running, version in runs:
        (opens, is_fresh), day = days[index] if index != day else (False, False), index
        if is_fresh:
            after, new_rules, noted = starting_with(running, version), (), False
        else:
            running = respelled(running, membership.algorithms)
            after, new_rules = (
                joined(membership, running, version),
                with_new_rules(membership, running),
            )
            noted = after.in_force != membership.in_force
        settles = start + SETTLED - 1 - after.streak
        is_cut = start <= settles < end
        noted |= opens and bool(running.rules)
        if not is_cut or start < settles:
            add(start, settles if is_cut else end, after, new_rules, noted)
            after, new_rules, noted = membership, (), False
        if is_cut:
            final = settled(after, version)
            add(settles, end, final, new_rules, noted or final.in_force != after.in_force)
    return segments


class Phases:
    """Segments of different publishers whose learners have the same `algorithms`."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments, self.spans = segments, [span for each in segments for span in each.spans]
        self.algorithms = self.spans[0].membership.algorithms
        starts = np.array([span.start for span in self.spans])
        self.lengths = np.array([span.end for span in self.spans]) - starts
        self.starts = self.lengths.cumsum() - self.lengths
        """Of the spans, among `rows`."""
        self.rows = (starts - self.starts).repeat(self.lengths) + np.arange(self.lengths.sum())
        """The auctions, as indexes into those that were cut."""

        sets: dict[tuple[str, ...], int] = {}
        self.set_of_span = np.array(
            [sets.setdefault(s.running.names, len(sets)) for s in self.spans]
        )
        self.sets = [*sets]
        self.columns = [np.array([*map(self.algorithms.index, names)]) for names in sets]
        self._is_absent = np.ones((len(sets), len(self.algorithms)), bool)
        for is_absent, columns in zip(self._is_absent, self.columns, strict=True):
            is_absent[columns] = False
        self._set_of_row = self.set_of_span.repeat(self.lengths)
        self._incumbents = np.array([columns[0] for columns in self.columns])[self._set_of_row]

    def spread(self, columns: Unpacked, named: tuple[str, ...]) -> Unpacked:
        """In the learners' columns. One that is not running gets the incumbent's revenue."""
        codes, hashes = columns.drawn, np.array([*map(name_hash, self.algorithms)])
        of_named = np.array([*map(name_hash, named)])[np.minimum(codes, len(named) - 1)]
        order = hashes.argsort()
        drawn = order[hashes[order].searchsorted(np.where(codes < MAX_ALGORITHMS, of_named, codes))]
        columns = columns.spread(drawn, len(hashes))
        incumbents = columns.revenue[np.arange(len(drawn)), self._incumbents, None]
        np.copyto(columns.revenue, incumbents, where=self._is_absent[self._set_of_row])
        masks = (self._is_absent << np.arange(len(hashes))).sum(axis=1)
        return columns._replace(absent=masks[self._set_of_row])

    def last_spans(self, days: np.ndarray) -> list[Span]:
        return [self.spans[i] for i in self.starts.searchsorted(days["end"]) - 1]

    def fall_back(self, days: np.ndarray, served: Served) -> None:
        """Serve the incumbent in place of an algorithm that is not running.

        After a day's last auction the running set is the test's, whatever that auction had.
        """
        lengths = days["end"] - days["start"]
        rows = np.arange(len(self.rows)) + np.arange(len(days)).repeat(lengths)
        for choices in (served.ftbi, served.auto, served.ftl, served.policy):
            is_absent = self._is_absent[self._set_of_row, choices[rows]]
            choices[rows[is_absent]] = self._incumbents[is_absent]
        for row, span in zip(rows[days["end"] - 1] + 1, self.last_spans(days), strict=True):
            served.policy[row] = choice_among(span.membership, int(served.policy[row]))


def choice_among(membership: Membership, choice: int) -> int:
    """The same index into its algorithms if that one is running, or else the incumbent's."""
    names, running = membership.algorithms, membership.running.names
    return choice if names[choice] in running else names.index(running[0])


def batches(
    runs: Sequence[Run], days: np.ndarray, before: Sequence[Membership]
) -> Iterator[Phases]:
    """In an order that keeps each publisher's auctions in theirs."""
    is_fresh = (days["rounds_before"] == 0) & (days["learned_before"] == 0)
    flags = [*zip(days["opens"].astype(bool).tolist(), is_fresh.tolist(), strict=True)]
    owners, batched = days["publisher"].tolist(), dict[tuple, list[Segment]]()
    for publisher, own in groupby(runs, lambda run: owners[run.day]):
        for rank, segment in enumerate(_segments(publisher, own, flags, before[publisher])):
            batched.setdefault((rank, segment.spans[0].membership.algorithms), []).append(segment)
    return (Phases(batched[key]) for key in sorted(batched))
