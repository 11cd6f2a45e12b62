"""Serve each auction the choices that were current `delay` earlier.

The delay queue holds the auctions whose outcome has not reached the server, each with the choices
made before it: a row of int64 with the columns below, and then the bits of ANH's mixture.
"""

from collections.abc import Sequence

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.packed_state import PackedStates
from ..learners import ANH
from ..schemas.settings import Settings
from .policies import Served
from .state import DelayBlock, PublisherState

TIMESTAMP, EVIDENCE, CHOICES, REASONS, MIXTURE = 0, 1, 2, 3, 7
"""CHOICES has a byte each for FTBI, auto, FTL and the policy."""
OPEN_BLOCK_BYTES = 1 << 17
"""A block grows until it is this large, and then never changes."""


@kernel(inline="always")
def _enqueue(
    queue: np.ndarray, at: Long, now: Long, chosen: Served, bits: np.ndarray, row: Long
) -> None:
    queue[at, TIMESTAMP], queue[at, EVIDENCE] = now, chosen.evidence[row]
    queue[at, CHOICES] = (
        chosen.ftbi[row] | chosen.auto[row] << 8 | chosen.ftl[row] << 16 | chosen.policy[row] << 24
    )
    for column in range(MIXTURE - REASONS):
        queue[at, REASONS + column] = chosen.reasons[row, column]
    for k in range(bits.shape[1]):
        queue[at, MIXTURE + k] = bits[row, k]


@kernel(inline="always")
def _dequeue(queue: np.ndarray, at: Long, served: Served, bits: np.ndarray, row: Long) -> None:
    choices, served.evidence[row] = queue[at, CHOICES], queue[at, EVIDENCE]
    served.ftbi[row], served.auto[row] = choices & 255, choices >> 8 & 255
    served.ftl[row], served.policy[row] = choices >> 16 & 255, choices >> 24
    for column in range(MIXTURE - REASONS):
        served.reasons[row, column] = queue[at, REASONS + column]
    for k in range(bits.shape[1]):
        bits[row, k] = queue[at, MIXTURE + k]


@kernel(inline="always")
def _reset_baselines(served: Served, row: Long, first_mixture: np.ndarray) -> None:
    served.ftbi[row] = served.auto[row] = served.ftl[row] = 0
    for k in range(len(first_mixture)):
        served.mixtures[row, k] = first_mixture[k]


@kernel()
def _delay(
    days: np.ndarray,
    timestamps: np.ndarray,
    served: Served,
    queued: PackedStates,
    delay: int,
    daily: bool,
    first_mixture: np.ndarray,
) -> tuple[PackedStates, np.ndarray]:
    """Returns each publisher's new rows that are still queued, and whether its old ones may be."""
    bits = served.mixtures.view(np.int64)
    width, publishers = MIXTURE + bits.shape[1], len(queued.ends) - 1
    old = queued.words.reshape((len(queued.words) // width, width))
    new, ends = np.empty((len(timestamps), width), np.int64), np.zeros(publishers + 1, np.int64)
    carried = np.ones(publishers, np.bool_)
    at_old = old_end = at_new = new_end = kept = 0
    for d in range(len(days)):
        p = days[d].publisher
        if d == 0 or p != days[d - 1].publisher:
            at_old, old_end = queued.ends[p] // width, queued.ends[p + 1] // width
            at_new = new_end = kept
        if days[d].rounds_before == days[d].learned_before == 0:
            at_old, at_new, carried[p] = old_end, new_end, False
        for i in range(days[d].start, days[d].end):
            _enqueue(new, new_end, timestamps[i], served, bits, i + d)
            new_end += 1
            while at_old < old_end and old[at_old, TIMESTAMP] <= timestamps[i] - delay:
                at_old += 1
            while new[at_new, TIMESTAMP] <= timestamps[i] - delay:
                at_new += 1
            if at_old < old_end:
                _dequeue(old, at_old, served, bits, i + d)
            else:
                _dequeue(new, at_new, served, bits, i + d)
            # A policy whose state outlives experiments has rows queued from the previous one.
            enqueued_at = old[at_old, TIMESTAMP] if at_old < old_end else new[at_new, TIMESTAMP]
            if daily and enqueued_at < days[d].opens_at:
                _reset_baselines(served, i + d, first_mixture)
        if d + 1 == len(days) or p != days[d + 1].publisher:
            for row in range(at_new, new_end):
                for column in range(width):
                    new[kept, column] = new[row, column]
                kept += 1
            ends[p + 1] = kept * width
    return PackedStates(new.reshape(new.size), ends), carried


def blocks_needed(blocks: Sequence[DelayBlock], known_until: int) -> int:
    """How many blocks are needed to reach the first auction after `known_until`."""
    return next(
        (i + 1 for i, block in enumerate(blocks) if block.latest > known_until), len(blocks)
    )


class Delay:
    def __init__(self, settings: Settings, algorithms: tuple[str, ...]) -> None:
        self._algorithms, self._daily, count = algorithms, settings.reset == "day", len(algorithms)
        self._delay, self._width = settings.delay_micros, MIXTURE + count
        self._first_mixture = np.zeros(count)
        if self._delay:
            no_auctions = np.zeros((0, count), np.int64)
            self._first_mixture = ANH.step(ANH.start(count), no_auctions).choices[0]

    def apply(
        self,
        states: Sequence[PublisherState],
        latest: Sequence[int],
        days: np.ndarray,
        timestamps: np.ndarray,
        served: Served,
    ) -> list[tuple[DelayBlock, ...]]:
        """Change `served` in place, and return each publisher's new delay queue."""
        if not self._delay:
            return [()] * len(states)
        queued = [
            b"".join(
                map(self._rows, m.delay_queue[: blocks_needed(m.delay_queue, now - self._delay)])
            )
            for m, now in zip(states, latest, strict=True)
        ]
        new, carried = _delay(
            days,
            timestamps,
            served,
            PackedStates.of(queued),
            self._delay,
            self._daily,
            self._first_mixture,
        )
        return [
            self._extend(state.delay_queue if continues else (), rows, now)
            for state, continues, rows, now in zip(states, carried, new.each(), latest, strict=True)
        ]

    def _rows(self, block: DelayBlock) -> bytes:
        """A choice of an algorithm that has since left goes to the first."""
        if not block.algorithms:
            return block.rows
        names = self._algorithms
        places = np.array([names.index(name) if name in names else 0 for name in block.algorithms])
        old = np.frombuffer(block.rows, np.int64).reshape(-1, MIXTURE + len(places))
        new = np.zeros((len(old), self._width), np.int64)
        new[:, :MIXTURE] = old[:, :MIXTURE]
        new[:, CHOICES] = sum(places[old[:, CHOICES] >> s & 255] << s for s in range(0, 32, 8))
        for k, place in enumerate(places):
            new.view(float)[:, MIXTURE + place] += old.view(float)[:, MIXTURE + k]
        return new.tobytes()

    def _rows_after(self, block: DelayBlock, known_until: int) -> bytes:
        times = np.frombuffer(rows := self._rows(block), np.int64)[TIMESTAMP :: self._width]
        return rows[8 * self._width * times.searchsorted(known_until, "right") :]

    def _extend(
        self, blocks: Sequence[DelayBlock], rows: bytes, latest: int
    ) -> tuple[DelayBlock, ...]:
        blocks = [block for block in blocks if block.latest > latest - self._delay]
        is_open = blocks and blocks[-1].number < 0 and not blocks[-1].algorithms
        if is_open and len(blocks[-1].rows) < OPEN_BLOCK_BYTES:
            rows = self._rows_after(blocks.pop(), latest - self._delay) + rows
        return *blocks, DelayBlock(latest, rows)

    def queued_choice(self, state: PublisherState, moment: int) -> int | None:
        """What the policy serves at that moment, unless every outcome has arrived by then."""
        known_until = moment - self._delay
        for block in state.delay_queue:
            if block.latest > known_until:
                row = np.frombuffer(self._rows_after(block, known_until), np.int64, self._width)
                return int(row[CHOICES]) >> 24
        return None
