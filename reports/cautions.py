"""Signs, in a run's sums, that its numbers should not be taken at face value."""

import math
from collections.abc import Iterator

import numpy as np

from ..schemas.settings import POLICIES
from .intervals import LEAST_EVIDENCE, WORSE
from .sums import Sums

_MISMATCH_LEVEL = 0.001


def mismatched(sums: Sums) -> np.ndarray:
    """For a split log, by row and algorithm: do the counts disagree with the logged shares?

    If the shares are true, the sum of 1/share over an algorithm's auctions estimates the number of
    all auctions. With a fixed share this is Chernoff's bound on a binomial count.
    """
    algorithms, auctions = len(sums.settings.algorithms), sums.count("auctions")[:, None]
    count, weights, squares = sums.draws.reshape(-1, algorithms, 3).transpose(2, 0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(weights / squares)
        # An algorithm that never ran logged no share: it has what the others leave.
        left = (1 - share.sum(axis=1, keepdims=True)) / (count == 0).sum(axis=1, keepdims=True)
        share = np.clip(np.where(count > 0, share, left), 1e-12, 1 - 1e-12)
        seen = np.clip(share * weights / auctions, 1e-12, 1 - 1e-12)
        surprise = seen * np.log(seen / share) + (1 - seen) * np.log((1 - seen) / (1 - share))
    shut_out = (count == 0) & (share < 1e-6) & (auctions >= LEAST_EVIDENCE)
    return shut_out | (auctions * surprise > math.log(2 * algorithms / _MISMATCH_LEVEL))


def _listed(sums: Sums, where: np.ndarray) -> str:
    rows = np.flatnonzero(where)
    rows = rows[np.argsort(-sums.count("auctions")[rows], kind="stable")]
    more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
    return ", ".join(sums.publishers[row] for row in rows[:3]) + more


def _units(overall: Sums) -> Iterator[str]:
    totals = [abs(total) for total in overall.revenue[0, len(POLICIES) :]]
    names, high, low = overall.settings.algorithms, max(totals), min(totals)
    if low and high > 250 * low and not overall.settings.split:
        unit = "micros" if high > 30_000 * low else "CPM"
        yield (
            f"{names[totals.index(high)]} earned {high / low:,.0f} times what "
            f"{names[totals.index(low)]} did. One of them may be in {unit}"
        )


def _order(publishers: Sums) -> Iterator[str]:
    tied, within, same_within, across, same_across = publishers.ties.T
    with np.errstate(invalid="ignore", divide="ignore"):
        usual = (same_within + same_across) / (within + across)
        noise = np.sqrt(usual * (1 - usual) * (1 / within + 1 / across))
        excess = same_within / within - same_across / across
        streaky = (within >= LEAST_EVIDENCE) & (excess > np.maximum(4 * noise, 0.05))
    if streaky.any():
        yield (
            "Among auctions with one timestamp the same algorithm wins in streaks, so the order of "
            f"ids or rows could be making the lift ({_listed(publishers, streaky)}). Use finer "
            "timestamps, or a --delay longer than their step"
        )
    coarse = (tied >= LEAST_EVIDENCE) & (2 * tied >= publishers.count("auctions")) & ~streaky
    if coarse.any():
        yield (
            "Timestamps are coarse: most auctions are tied with another, so the order of ids or "
            f"rows could be making the lift ({_listed(publishers, coarse)}). Use finer timestamps, "
            "or a --delay longer than their step"
        )


def _split(publishers: Sums, overall: Sums) -> Iterator[str]:
    if overall.count("auctions")[0] and not overall.count("unfilled")[0]:
        yield (
            "No auction has revenue 0. Unfilled auctions must be in the log, or the higher floor "
            "looks better than it is"
        )
    wrong = mismatched(publishers)
    for k, name in enumerate(publishers.settings.algorithms):
        absent = publishers.draws[:, 3 * k] == 0
        for where, how in ((absent, "no traffic"), (~absent, "other traffic than its share says")):
            if (flagged := wrong[:, k] & where).any():
                yield (
                    f"Sample-ratio mismatch: {name} had {how} ({_listed(publishers, flagged)}). "
                    "The estimates there are biased"
                )


def cautions(publishers: Sums, overall: Sums, lateness: float | None) -> Iterator[str]:
    delay = overall.settings.delay.total_seconds()
    if lateness is not None and delay < lateness:
        yield (
            f"These lifts assume a delay of {delay:g} s, but the stream waits {lateness:g} s for "
            "late auctions, so no live system could have earned them. "
            f"Use --delay {lateness:g}s or more"
        )
    for name in overall.settings.algorithms:
        if name in ("total", "sum", "share", "diff", "difference", "delta", "net", "gross"):
            yield f"{name} was taken for an algorithm; if it is none, name them with --algorithms"
    yield from _units(overall)
    if not delay:  # With a delay, no auction is served what was learned from its own tie.
        yield from _order(publishers)
    if overall.settings.split:
        yield from _split(publishers, overall)


def advice(publishers: Sums, overall: Sums) -> str | None:
    """Where the auto policy would have earned significantly more."""
    if overall.settings.policy == "auto":
        return None
    lift, ahead = overall.lift("auto"), publishers.lift("auto").verdict == WORSE
    if lift.verdict[0] == WORSE:
        share = f" ({-lift.gain[0] / overall.earned[0]:+.2%})" if overall.earned[0] > 0 else ""
        return (
            f"--policy auto would have earned significantly more: {-lift.gain[0] / 1e6:,.2f}{share}"
        )
    if ahead.any():
        return (
            f"--policy auto would have earned significantly more for {_listed(publishers, ahead)}"
        )
    return None
