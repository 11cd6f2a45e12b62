"""One publisher's state between calls to the engine. It is immutable."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..schemas.running_sets import RunningSet
from ..schemas.times import AFTER_ALL, BEFORE_ALL


class Progress(NamedTuple):
    """An experiment's counters. Stored as a row of integers: only ever append a field."""

    rounds: int = 0
    previous: int = -1
    """The algorithm that the latest auction was served."""
    turnover: int = 0
    """The sum of each auction's largest amount, which bounds every other sum."""
    day_end: int = AFTER_ALL
    """When the open day ends, if there is one."""
    latest: int = BEFORE_ALL
    selected: int = 0
    """The policy's choice after the latest auction."""
    absent: int = 0
    """In revenue pairs, a bit for each algorithm that the latest auction lacked."""
    currency: int = 0
    learned: int = 0
    """The rounds of a policy whose state outlives experiments."""


PROGRESS = np.dtype([(name, np.int64) for name in Progress._fields])


class DelayBlock(NamedTuple):
    """Some auctions whose outcome has not reached the server yet; see delay.py."""

    latest: int
    rows: bytes
    """Empty until the block is read from its cell."""
    number: int = -1
    """Its number in the cells that hold full blocks, once it has been stored."""
    algorithms: tuple[str, ...] = ()
    """Those that its rows index, if the learners' have changed since."""


class Membership(NamedTuple):
    """Which algorithms a publisher of a split has; see phases/membership.py."""

    algorithms: tuple[str, ...]
    """Those that the learners' state indexes: the running set's, and any that have just left."""
    rules: tuple[tuple[str, int], ...]
    """The checksums of the rules with which those have run."""
    running: RunningSet
    """The set in force, or under a pin the one before it."""
    in_force: RunningSet
    file_version: int
    """The timestamp of the floors file in force."""
    latest: RunningSet
    """The latest auction's set, which may be from an older file."""
    streak: int
    """How many auctions in a row have had that."""


class TimelineEntry(NamedTuple):
    timestamp: int
    file_version: int
    running: RunningSet


class DayPhases(NamedTuple):
    """The running sets of a split's open day. Each has sums of its own."""

    first: tuple[str, ...]
    """The one that `day_sums` is for."""
    others: tuple[tuple[tuple[str, ...], bytes], ...] = ()
    timeline: tuple[TimelineEntry, ...] = ()


class OpenPeriods(NamedTuple):
    """A publisher's latest totals, which may still be revised; see runtime/revisions.py."""

    before: "PublisherState"
    """The state after the earlier periods, which are final."""
    rows: bytes = b""
    superseded: bytes = b""
    """Pairs of a period and the number of its superseded rows that `rows` no longer has."""
    late_before: int = BEFORE_ALL
    revision: int = 0
    """How many rows have been read."""


class PublisherState(NamedTuple):
    progress: Progress = Progress()
    policies: Mapping[str, bytes] = MappingProxyType({})
    delay_queue: tuple[DelayBlock, ...] = ()
    day_sums: bytes = b""
    """The open day's sums."""
    day_is_reported: bool = False
    """Those sums are in an earlier replay's results, and get no record here until they change."""
    membership: Membership | None = None
    day_phases: DayPhases | None = None
    """Revenue pairs and earlier releases' state lack these two, and have the run's algorithms."""
    logged_shares: bytes = b""
    """See phases/runs.py, and for totals periods/runs.py."""
    open_periods: OpenPeriods | None = None


EMPTY_STATE = PublisherState()
