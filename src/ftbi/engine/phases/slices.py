"""Cut publishers' auctions where their learners' algorithms change, and batch the slices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...schemas.running_sets import RunningSet
from ..policies import Fallback
from ..state import Membership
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
class Slice:
    """Some auctions of one publisher, during which its learners have the same columns."""

    publisher: int
    before: Membership
    new_rules: tuple[str, ...]
    spans: list[Span] = field(default_factory=list)


def _slices(
    publisher: int, runs: Iterator[Run], days: list, membership: Membership, settled_after: int
) -> list[Slice]:
    slices, day = list[Slice](), -1

    def add(start: int, end: int, after: Membership, rules: tuple[str, ...], noted: bool) -> None:
        nonlocal membership
        if rules or after.algorithms != membership.algorithms or not slices:
            slices.append(Slice(publisher, membership, rules))
        membership = after._replace(streak=min(after.streak + end - start, SETTLED))
        slices[-1].spans.append(Span(start, end, after.latest, membership, noted))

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
        settles = start + settled_after - 1 - after.streak
        is_cut = start <= settles < end
        noted |= opens and bool(running.rules)
        if not is_cut or start < settles:
            add(start, settles if is_cut else end, after, new_rules, noted)
            after, new_rules, noted = membership, (), False
        if is_cut:
            final = settled(after, version)
            add(settles, end, final, new_rules, noted or final.in_force != after.in_force)
    return slices


class PhaseBatch:
    """Slices of different publishers whose learners have the same `algorithms`."""

    def __init__(self, slices: Sequence[Slice]) -> None:
        self.slices, self.spans = slices, [span for each in slices for span in each.spans]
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
        self.by_auction = self._fallback(self.sets, self.set_of_span.repeat(self.lengths))

    def _fallback(self, sets: Sequence[tuple[str, ...]], at: np.ndarray | slice) -> Fallback:
        is_absent = np.array([[name not in names for name in self.algorithms] for names in sets])
        masks = (is_absent << np.arange(len(self.algorithms))).sum(axis=1)
        incumbents = np.array([self.algorithms.index(names[0]) for names in sets], np.int8)
        return Fallback(masks[at], incumbents[at])

    def after_days(self, days: np.ndarray) -> Fallback:
        """After a day's last auction the running set is the test's, whatever that auction had."""
        last_spans = (self.spans[i] for i in self.starts.searchsorted(days["end"]) - 1)
        return self._fallback([span.membership.running.names for span in last_spans], slice(None))


def batches(
    runs: Sequence[Run], days: np.ndarray, before: Sequence[Membership], settled_after: int
) -> Iterator[PhaseBatch]:
    """In an order that keeps each publisher's auctions in theirs.

    Learners keep the columns of other sets until one set has had `settled_after` rounds in a row.
    """
    is_fresh = (days["rounds_before"] == 0) & (days["learned_before"] == 0)
    flags = [*zip(days["opens"].astype(bool).tolist(), is_fresh.tolist(), strict=True)]
    owners, batched = days["publisher"].tolist(), dict[tuple, list[Slice]]()
    for publisher, own in groupby(runs, lambda run: owners[run.day]):
        for rank, each in enumerate(
            _slices(publisher, own, flags, before[publisher], settled_after)
        ):
            batched.setdefault((rank, each.spans[0].membership.algorithms), []).append(each)
    return (PhaseBatch(batched[key]) for key in sorted(batched))
