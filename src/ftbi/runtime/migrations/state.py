"""Read format 1's state, whose parts had positions instead of names, as a PublisherState."""

import struct
from datetime import date

import numpy as np

from ...engine import delay
from ...engine.curve import BIN_WORDS
from ...engine.day_sums import SCALARS
from ...engine.kinds import log_kind
from ...engine.state import DelayBlock, Progress, PublisherState
from ...learners import dump_state, load_state
from ...learners.interface import State
from ...schemas.settings import Settings

_COUNTS = (
    *("day", "day_end", "first_timestamp", "last_timestamp", "auctions", "duplicates", "switches"),
    *("unfilled", "selected", "bin_shift", "winner", "winner_time"),
    *("tied", "pairs_within", "same_within", "pairs_across", "same_across"),
)
_ROWS_IN_A_BLOCK = 8192


def _day_sums(old: State, counts: dict[str, int], settings: Settings) -> bytes:
    _, totals, anh, differences, draws, curve = old
    revenue: dict[str, int] = dict(zip(("ftbi", "auto", "ftl"), totals.tolist(), strict=False))
    known = counts | revenue | {"policy": revenue[settings.policy], "anh": anh.item()}
    known["day"] -= date(1970, 1, 1).toordinal()
    sums = np.array([tuple(known.get(name, 0) for name in SCALARS.names or ())], SCALARS)
    used = ((counts["auctions"] - 1) >> counts["bin_shift"]) + 1
    ends = [BIN_WORDS, BIN_WORDS + len(settings.algorithms)]
    bins, served, leads = np.hsplit(curve[:used], ends)
    empty = log_kind(settings).empty_sums(len(settings.algorithms))
    day_sums = empty._replace(
        scalars=sums.view(np.int64),
        totals=totals[3:],
        differences=differences.T.ravel(),
        draws=draws.ravel(),
        bins=bins,
        served=served,
        leads=leads,
    )
    return dump_state(day_sums)


def _in_flight(old: State, rounds: int, settings: Settings) -> tuple[DelayBlock, ...]:
    times, ftbi, auto, ftl, mixtures, reasons = old
    policy = auto if settings.policy == "auto" else ftbi
    choices = ftbi | auto << 8 | ftl << 16 | policy << 24
    evidence = np.arange(rounds - len(times), rounds)
    rows = np.column_stack([times, evidence, choices, reasons, mixtures.view(np.int64)])
    blocks = np.split(rows, range(_ROWS_IN_A_BLOCK, len(rows), _ROWS_IN_A_BLOCK))
    return tuple(DelayBlock(int(b[-1, delay.TIMESTAMP]), b.tobytes()) for b in blocks)


def migrate(weights: bytes, baselines: bytes, settings: Settings) -> PublisherState:
    pieces, at = [], 0
    while at < len(baselines):
        (size,) = struct.unpack_from("<q", baselines, at)
        pieces.append(baselines[at + 8 : (at := at + 8 + size)])
    ftl, anh, auto = pieces[:3]
    delay_queue, (head,), day_sums = map(load_state, pieces[3:])
    progress, sums = Progress(*head.tolist()), b""
    if day_sums:
        counts = dict(zip(_COUNTS, day_sums[0].tolist(), strict=True))
        sums = _day_sums(day_sums, counts, settings)
        progress = progress._replace(
            day_end=counts["day_end"], latest=counts["last_timestamp"], selected=counts["selected"]
        )
    return PublisherState(
        progress,
        {"ftbi": weights, "ftl": ftl, "auto": auto, "anh": anh},
        _in_flight(delay_queue, progress.rounds, settings) if delay_queue else (),
        sums,
    )
