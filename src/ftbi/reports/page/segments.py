"""The page's data about segments."""

import numpy as np

from ...schemas.records import Json
from ...schemas.segments import segment_label
from ..advice import SERVE
from ..segments import Segments
from .arrays import amounts, lift_arrays, typed_array

_MAX_ROWS, _MAX_OF_A_PUBLISHER = 10_000, 250


def segments_data(segments: Segments, order: np.ndarray) -> Json:
    """The largest segments of as many of the publishers in `order` as fit."""
    counts = np.bincount(segments.owners)
    shown = np.minimum(counts, _MAX_OF_A_PUBLISHER)[order]
    shown = shown[: shown.cumsum().searchsorted(_MAX_ROWS, "right")]
    spans = np.zeros((len(counts), 2))
    spans[order[: len(shown)]] = np.column_stack([shown.cumsum() - shown, shown])
    parts = (segments.largest(publisher, _MAX_OF_A_PUBLISHER) for publisher in order[: len(shown)])
    rows = np.concatenate([np.zeros(0, int), *parts])

    estimator, advice, winners = segments.publishers, segments.advice, segments.winners
    examples, codes = advice.distinct()
    names = [segments.segment_names[row] for row in rows.tolist()]
    return {
        "names": names,
        "noValue": segment_label(""),
        "spans": typed_array(spans, "u4"),
        "counts": typed_array(counts, "u4"),
        "algorithms": segments.algorithms,
        "auctions": typed_array(estimator.logged.auctions[rows], "f8"),
        "traffic": typed_array(segments.traffic[rows], "f4"),
        "revenue": amounts(segments, segments.primary_revenue(estimator)[rows]),
        "gain": typed_array(segments.gains[rows], "f8"),
        "primary": lift_arrays(segments.primary_lift(estimator), rows=rows),
        "winner": typed_array(winners.named[rows], "u4"),
        "isChallenger": typed_array(winners.columns[rows] > 0, "u1"),
        "isClear": typed_array(winners.is_clear[rows], "u1"),
        "winnerLift": lift_arrays(winners.lift, rows=rows),
        "ladder": typed_array(segments.ladder[rows], "u1"),
        "words": [advice.label(row, segments.algorithms) for row in examples],
        "code": typed_array(codes[rows], "u4"),
        "serves": typed_array(np.where(advice.action == SERVE, advice.named, -1)[rows], "f4"),
    }
