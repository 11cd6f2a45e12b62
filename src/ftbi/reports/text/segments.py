"""Segments' results, and a ladder that is too short, in words."""

import math
from collections.abc import Iterator

import numpy as np

from ...schemas.segments import segment_label
from ..advice.winners import DOWN, UP
from ..diagnostics import PublisherNames
from ..intervals import VERDICTS
from ..report import Report
from ..segments import Segments

_IN_BRIEF = 5


def winner(segments: Segments, row: int) -> str:
    name = segments.algorithms[segments.winners.named[row]]
    return name if segments.winners.is_clear[row] else f"{name} so far"


def in_brief(segments: Segments) -> list[str]:
    """For each publisher, a line about its largest segments."""
    primary = segments.primary_lift(segments.publishers)

    def brief(row: int) -> str:
        gain = "" if math.isnan(gain := segments.gains[row]) else f"gain {gain:+.2f}, "
        return (
            f"{segment_label(segments.segment_names[row])}: {winner(segments, row)} "
            f"({segments.traffic[row]:.0%} of traffic, {gain}{VERDICTS[primary.verdict[row]]})"
        )

    return [
        "; ".join(map(brief, segments.largest(owner, _IN_BRIEF).tolist()))
        + f"; and {count - _IN_BRIEF:,} more" * (count > _IN_BRIEF)
        for owner, count in enumerate(np.bincount(segments.owners).tolist())
    ]


def ladder_advice(report: Report, publishers: np.ndarray) -> Iterator[str]:
    """About these publishers, or their segments."""
    for way, step, floor in ((UP, "highest", "higher"), (DOWN, "lowest", "lower")):
        rows, wins = report, np.zeros(len(report.names), bool)
        wins[publishers] = report.ladder[publishers] & way
        if not wins.any():
            continue
        if (segments := report.segments) and (
            own := wins[segments.owners] & (segments.ladder == way)
        ).any():
            rows, wins = segments, own
        names = PublisherNames(rows.names, rows.publishers.sums.auctions).listed(wins)
        yield (
            f"The ladder's {step} step wins for {names}, so a {floor} floor may earn more still. "
            "To find out, extend the ladder."
        )
