"""Serve each auction the choices that stood `delay` earlier.

In flight are the auctions whose outcome has not reached the server, each with the choices that
stood before it: a row of int64 with the columns below, and then the bits of ANH's mixture.
"""

from collections.abc import Sequence

import numpy as np

from ..learners import ANH
from ..learners.compiled_state import States
from ..schemas.compiled import Long, kernel
from ..schemas.settings import Settings
from .memory import FlightBlock, Memory
from .serving import Served

TIMESTAMP, EVIDENCE, CHOICES, REASONS, MIXTURE = 0, 1, 2, 3, 7
"""CHOICES has a byte each for FTBI, auto, FTL and the policy."""
OPEN_BLOCK_BYTES = 1 << 17
"""A block grows until it is this large, and then never changes."""


@kernel(inline="always")
def _take_off(
    flight: np.ndarray, at: Long, now: Long, chosen: Served, bits: np.ndarray, row: Long
) -> None:
    flight[at, TIMESTAMP], flight[at, EVIDENCE] = now, chosen.evidence[row]
    flight[at, CHOICES] = (
        chosen.ftbi[row] | chosen.auto[row] << 8 | chosen.ftl[row] << 16 | chosen.policy[row] << 24
    )
    for column in range(MIXTURE - REASONS):
        flight[at, REASONS + column] = chosen.reasons[row, column]
    for k in range(bits.shape[1]):
        flight[at, MIXTURE + k] = bits[row, k]


@kernel(inline="always")
def _land(flight: np.ndarray, at: Long, served: Served, bits: np.ndarray, row: Long) -> None:
    choices, served.evidence[row] = flight[at, CHOICES], flight[at, EVIDENCE]
    served.ftbi[row], served.auto[row] = choices & 255, choices >> 8 & 255
    served.ftl[row], served.policy[row] = choices >> 16 & 255, choices >> 24
    for column in range(MIXTURE - REASONS):
        served.reasons[row, column] = flight[at, REASONS + column]
    for k in range(bits.shape[1]):
        bits[row, k] = flight[at, MIXTURE + k]


@kernel(inline="always")
def _start_baselines(served: Served, row: Long, first_mixture: np.ndarray) -> None:
    served.ftbi[row] = served.auto[row] = served.ftl[row] = 0
    for k in range(len(first_mixture)):
        served.mixtures[row, k] = first_mixture[k]


@kernel()
def _delay(
    days: np.ndarray,
    timestamps: np.ndarray,
    served: Served,
    earlier: States,
    delay: int,
    daily: bool,
    first_mixture: np.ndarray,
) -> tuple[States, np.ndarray]:
    """Gives each publisher's new rows still in flight, and whether its earlier ones may be."""
    bits = served.mixtures.view(np.int64)
    width, publishers = MIXTURE + bits.shape[1], len(earlier.ends) - 1
    old = earlier.words.reshape((len(earlier.words) // width, width))
    new, ends = np.empty((len(timestamps), width), np.int64), np.zeros(publishers + 1, np.int64)
    carried = np.ones(publishers, np.bool_)
    at_old = old_end = at_new = new_end = kept = 0
    for d in range(len(days)):
        p = days[d].publisher
        if d == 0 or p != days[d - 1].publisher:
            at_old, old_end = earlier.ends[p] // width, earlier.ends[p + 1] // width
            at_new = new_end = kept
        if days[d].rounds_before == days[d].learned_before == 0:
            at_old, at_new, carried[p] = old_end, new_end, False
        for i in range(days[d].start, days[d].end):
            _take_off(new, new_end, timestamps[i], served, bits, i + d)
            new_end += 1
            while at_old < old_end and old[at_old, TIMESTAMP] <= timestamps[i] - delay:
                at_old += 1
            while new[at_new, TIMESTAMP] <= timestamps[i] - delay:
                at_new += 1
            if at_old < old_end:
                _land(old, at_old, served, bits, i + d)
            else:
                _land(new, at_new, served, bits, i + d)
            # A policy that outlasts experiments has rows in flight from the one before.
            took_off = old[at_old, TIMESTAMP] if at_old < old_end else new[at_new, TIMESTAMP]
            if daily and took_off < days[d].opens_at:
                _start_baselines(served, i + d, first_mixture)
        if d + 1 == len(days) or p != days[d + 1].publisher:
            for row in range(at_new, new_end):
                for column in range(width):
                    new[kept, column] = new[row, column]
                kept += 1
            ends[p + 1] = kept * width
    return States(new.reshape(new.size), ends), carried


def blocks_needed(blocks: Sequence[FlightBlock], known_until: int) -> int:
    """How many blocks reach to the first auction after `known_until`."""
    return next(
        (i + 1 for i, block in enumerate(blocks) if block.latest > known_until), len(blocks)
    )


class Delay:
    def __init__(self, settings: Settings) -> None:
        self._delay, self._width = settings.delay_micros, MIXTURE + len(settings.algorithms)
        self._daily, count = settings.reset == "day", len(settings.algorithms)
        self._first_mixture = np.zeros(count)
        if self._delay:
            no_auctions = np.zeros((0, count), np.int64)
            self._first_mixture = ANH.step(ANH.start(count), no_auctions).choices[0]

    def apply(
        self,
        memories: Sequence[Memory],
        latest: Sequence[int],
        days: np.ndarray,
        timestamps: np.ndarray,
        served: Served,
    ) -> list[tuple[FlightBlock, ...]]:
        """Change `served` in place, and give what is then in flight for each publisher."""
        if not self._delay:
            return [()] * len(memories)
        earlier = [
            b"".join(b.rows for b in m.in_flight[: blocks_needed(m.in_flight, now - self._delay)])
            for m, now in zip(memories, latest, strict=True)
        ]
        new, carried = _delay(
            days,
            timestamps,
            served,
            States.of(earlier),
            self._delay,
            self._daily,
            self._first_mixture,
        )
        return [
            self._extended(memory.in_flight if goes_on else (), rows, now)
            for memory, goes_on, rows, now in zip(
                memories, carried, new.each(), latest, strict=True
            )
        ]

    def _after(self, block: FlightBlock, known_until: int) -> bytes:
        times = np.frombuffer(block.rows, np.int64)[TIMESTAMP :: self._width]
        return block.rows[8 * self._width * times.searchsorted(known_until, "right") :]

    def _extended(
        self, blocks: Sequence[FlightBlock], rows: bytes, latest: int
    ) -> tuple[FlightBlock, ...]:
        blocks = [block for block in blocks if block.latest > latest - self._delay]
        if blocks and blocks[-1].number < 0 and len(blocks[-1].rows) < OPEN_BLOCK_BYTES:
            rows = self._after(blocks.pop(), latest - self._delay) + rows
        return *blocks, FlightBlock(latest, rows)

    def choice_in_flight(self, memory: Memory, moment: int) -> int | None:
        """What the policy serves at that moment, unless every outcome has arrived by then."""
        known_until = moment - self._delay
        for block in memory.in_flight:
            if block.latest > known_until:
                row = np.frombuffer(self._after(block, known_until), np.int64, self._width)
                return int(row[CHOICES]) >> 24
        return None
