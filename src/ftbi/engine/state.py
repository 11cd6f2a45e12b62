"""One publisher's state between calls to the engine. It is immutable."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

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
    """A bit for each algorithm that the latest auction lacked."""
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


class PublisherState(NamedTuple):
    progress: Progress = Progress()
    policies: Mapping[str, bytes] = MappingProxyType({})
    delay_queue: tuple[DelayBlock, ...] = ()
    day_sums: bytes = b""
    """The open day's sums."""
    day_is_reported: bool = False
    """Those sums are in an earlier replay's results, and get no record here until they change."""


EMPTY_STATE = PublisherState()
