"""What the engine asks of a policy. docs/development.md shows how to write one."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import NamedTuple

import numpy as np

from ..schemas.compiled import kernel
from .compiled_state import States, restore, store
from .interface import State

DAY = np.dtype(
    [
        ("publisher", np.int64),
        ("start", np.int64),  # Its auctions are those from `start` up to `end`.
        ("end", np.int64),
        ("opens", np.int64),  # 0 if an earlier call had the day's first auctions.
        ("rounds_before", np.int64),  # 0 where an experiment begins.
        ("learned_before", np.int64),  # The same for the policy, which may outlast experiments.
        ("number", np.int64),  # Days since 1970.
        ("opens_at", np.int64),
        ("closes_at", np.int64),
    ]
)
"""One publisher's auctions on one day."""


class Choices(NamedTuple):
    """For a day of n auctions, n + 1 rows as in a Step. They begin as zeros."""

    choices: np.ndarray
    reasons: np.ndarray

    @classmethod
    def blank(cls, rows: int) -> "Choices":
        return cls(np.zeros(rows, np.int8), np.zeros((rows, 4), np.int64))


class Auctions(NamedTuple):
    """Auctions in order. A policy's kernel gets a day of them, or a part of one, at a time."""

    timestamps: np.ndarray
    revenue: np.ndarray
    """On a split: revenue ÷ share for the algorithm that ran, and 0 for the rest."""
    drawn: np.ndarray
    shares: np.ndarray
    units: np.ndarray
    """On a split: the algorithm that ran, its share in parts of SHARE_SCALE, and the bucket of what
    it was drawn for, or -1. Else empty."""
    offsets: np.ndarray
    """The run's time zone, for `local_time.minute_of_day`."""
    delay: int
    """In microseconds. The engine delays the choices; the policy need not."""
    ftbi: Choices
    ftl: Choices
    """What those two chose, for a policy that builds on them."""


class Policy(NamedTuple):
    start: Callable[[int], State]
    """The state before round 1, given the number of algorithms."""
    play: Callable[[State, States, np.ndarray, Auctions, Choices], States]
    """A kernel that hands its arguments to `each_day`."""
    rules: Mapping[str, str]
    """What the RULE column of its reasons indexes: each rule's name, and what it serves."""
    remembers: int = 0
    """0 for a policy that starts afresh with each experiment. Any other outlasts experiments, until
    its publisher has had no auction for so many microseconds."""


def memory_in_words(auctions: int) -> str:
    if auctions == 1:
        return "the winner of the last auction"
    return f"the algorithm with the most revenue over about the last {auctions:,} auctions"


def policy_named(name: str) -> Policy:
    return import_module(f".{name}", __package__).POLICY


@kernel(inline="always")
def _rows(of: Choices, start: int, end: int) -> Choices:
    return Choices(of.choices[start:end], of.reasons[start:end])


@kernel(inline="always")
def each_day(
    rounds: Callable[[State, Auctions, Choices], State],
    first: State,
    saved: States,
    days: np.ndarray,
    auctions: Auctions,
    out: Choices,
) -> States:
    """Call `rounds` for every day of every publisher, and give each publisher's state after them.

    Each day has a row more in `out` than it has auctions, so auction i of day d has row i + d.
    """
    words, ends = np.empty(len(saved.words) + 256, np.int64), np.zeros(len(saved.ends), np.int64)
    state = first
    for d in range(len(days)):
        publisher, start, end = days[d].publisher, days[d].start, days[d].end
        resumes = days[d].rounds_before > 0
        if not resumes or d == 0 or days[d - 1].publisher != publisher:
            since = saved.ends[publisher]
            state = restore(saved.words[since : saved.ends[publisher + resumes]], first)
        day = Auctions(
            auctions.timestamps[start:end],
            auctions.revenue[start:end],
            auctions.drawn[start:end],
            auctions.shares[start:end],
            auctions.units[start:end],
            auctions.offsets,
            auctions.delay,
            _rows(auctions.ftbi, start + d, end + d + 1),
            _rows(auctions.ftl, start + d, end + d + 1),
        )
        state = rounds(state, day, _rows(out, start + d, end + d + 1))
        if d + 1 == len(days) or days[d + 1].publisher != publisher:
            words, ends[publisher + 1] = store(words, np.int64(ends[publisher]), state)
    return States(words, ends)
