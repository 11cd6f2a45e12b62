"""Format 1's state, whose pieces were known by their positions, as a Memory."""

import struct
from datetime import date

import numpy as np

from ..learners import dump_state, load_state
from ..learners.interface import State
from ..schemas.settings import Settings
from . import delay
from .curve import STRETCH_WORDS
from .memory import FlightBlock, Memory, Progress
from .tally import SUMS, Tally

_COUNTS = (
    *("day", "day_end", "first_timestamp", "last_timestamp", "auctions", "duplicates", "switches"),
    *("unfilled", "selected", "stretch_shift", "winner", "winner_time"),
    *("tied", "pairs_within", "same_within", "pairs_across", "same_across"),
)
_ROWS_IN_A_BLOCK = 8192


def _tally(old: State, counts: dict[str, int], settings: Settings) -> bytes:
    _, totals, anh, differences, draws, curve = old
    revenue: dict[str, int] = dict(zip(("ftbi", "auto", "ftl"), totals.tolist(), strict=False))
    known = counts | revenue | {"policy": revenue[settings.policy], "anh": anh.item()}
    known["day"] -= date(1970, 1, 1).toordinal()
    sums = np.array([tuple(known.get(name, 0) for name in SUMS.names or ())], SUMS)
    used = ((counts["auctions"] - 1) >> counts["stretch_shift"]) + 1
    ends = [STRETCH_WORDS, STRETCH_WORDS + len(settings.algorithms)]
    stretches, served, leads = np.hsplit(curve[:used], ends)
    tally = Tally.blank(settings)._replace(
        sums=sums.view(np.int64),
        totals=totals[3:],
        differences=differences.T.ravel(),
        draws=draws.ravel(),
        stretches=stretches,
        served=served,
        leads=leads,
    )
    return dump_state(tally)


def _in_flight(old: State, rounds: int, settings: Settings) -> tuple[FlightBlock, ...]:
    times, ftbi, auto, ftl, mixtures, reasons = old
    policy = auto if settings.policy == "auto" else ftbi
    choices = ftbi | auto << 8 | ftl << 16 | policy << 24
    evidence = np.arange(rounds - len(times), rounds)
    rows = np.column_stack([times, evidence, choices, reasons, mixtures.view(np.int64)])
    blocks = np.split(rows, range(_ROWS_IN_A_BLOCK, len(rows), _ROWS_IN_A_BLOCK))
    return tuple(FlightBlock(int(b[-1, delay.TIMESTAMP]), b.tobytes()) for b in blocks)


def migrate(weights: bytes, baselines: bytes, settings: Settings) -> Memory:
    pieces, at = [], 0
    while at < len(baselines):
        (size,) = struct.unpack_from("<q", baselines, at)
        pieces.append(baselines[at + 8 : (at := at + 8 + size)])
    ftl, anh, auto = pieces[:3]
    in_flight, (head,), tally = map(load_state, pieces[3:])
    progress, sums = Progress(*head.tolist()), b""
    if tally:
        counts = dict(zip(_COUNTS, tally[0].tolist(), strict=True))
        sums = _tally(tally, counts, settings)
        progress = progress._replace(
            day_end=counts["day_end"], latest=counts["last_timestamp"], selected=counts["selected"]
        )
    return Memory(
        progress,
        {"ftbi": weights, "ftl": ftl, "auto": auto, "anh": anh},
        _in_flight(in_flight, progress.rounds, settings) if in_flight else (),
        sums,
    )
