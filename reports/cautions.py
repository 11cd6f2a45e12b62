"""Signs, in a run's sums, that its numbers should not be taken at face value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..schemas.names import printable
from .comparisons import Comparisons
from .intervals import LEAST_EVIDENCE, LEAST_SALES, WORSE
from .spellings import spellings
from .sums import Sums

_UNITS_APART = 250
_LEAST_FOR_UNITS = 8
_MANY_AUCTIONS = 1000


class Caution(NamedTuple):
    text: str
    mend: np.ndarray | bool = False
    """The publishers whose log must be mended before anything is decided."""


class Names(NamedTuple):
    publishers: list[str]
    auctions: np.ndarray

    def listed(self, where: np.ndarray) -> str:
        """The largest few."""
        rows = np.flatnonzero(where)
        rows = rows[np.argsort(-self.auctions[rows], kind="stable")]
        more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        return ", ".join(printable(self.publishers[row], 60) for row in rows[:3]) + more


def _money_units(sums: Sums, names: Names | None) -> Iterator[Caution]:
    """For each publisher with enough auctions to tell; or, with no names, for the whole run."""
    totals, algorithms = np.abs(sums.algorithm_revenue.astype(float)), sums.settings.algorithms
    counts = sums.draws[:, :, 0] if sums.settings.split else sums.auctions[:, None]
    enough = counts >= (_LEAST_FOR_UNITS if names or sums.settings.split else 0)
    high, low = np.where(enough, totals, 0), np.where(enough & (totals > 0), totals, np.inf)
    ratios = high.max(axis=1) / low.min(axis=1)
    if (apart := ratios > _UNITS_APART).any():
        row = np.where(apart, sums.auctions, -1).argmax()
        yield Caution(
            f"{algorithms[high[row].argmax()]} earned {ratios[row]:,.0f} times what "
            f"{algorithms[low[row].argmin()]} did{f' ({names.listed(apart)})' if names else ''}. "
            f"One of them may be in {'micros' if ratios[row] > 30_000 else 'CPM'}",
            apart,
        )


def _order(publishers: Sums, names: Names) -> Iterator[Caution]:
    tied, within, same_within, across, same_across = publishers.ties.T
    with np.errstate(invalid="ignore", divide="ignore"):
        usual = (same_within + same_across) / (within + across)
        noise = np.sqrt(usual * (1 - usual) * (1 / within + 1 / across))
        excess = same_within / within - same_across / across
        streaky = (within >= LEAST_EVIDENCE) & (excess > np.maximum(4 * noise, 0.05))
    remedy = "Use finer timestamps, or a --delay longer than their step"
    if streaky.any():
        yield Caution(
            "Among auctions with one timestamp the same algorithm wins in streaks, so the order of "
            f"ids or rows could be making the lift ({names.listed(streaky)}). {remedy}",
            streaky & (not publishers.settings.split),  # There the draws are tested themselves.
        )
    coarse = (tied >= LEAST_EVIDENCE) & (2 * tied >= publishers.auctions) & ~streaky
    if coarse.any():
        yield Caution(
            "Timestamps are coarse: most auctions are tied with another, so the order of ids or "
            f"rows could be making the lift ({names.listed(coarse)}). {remedy}"
        )


def _mismatches(publishers: Comparisons, overall: Comparisons, names: Names) -> Iterator[Caution]:
    sums, wrong = publishers.sums, publishers.faults.mismatched
    unless = (
        ""
        if sums.spreads.auctions.any()
        else ". If one draw covers many auctions, add a split_unit column"
    )
    for k, name in enumerate(sums.settings.algorithms):
        absent = sums.draws[:, k, 0] == 0
        for where, how in ((absent, "no traffic"), (~absent, "other traffic than its share says")):
            # Of two algorithms, each has too much just when the other has too little.
            said = k == 0 and wrong.shape[1] == 2 and where is not absent
            if (flagged := wrong[:, k] & where & ~(said & wrong[:, 1])).any():
                yield Caution(
                    f"Sample-ratio mismatch: {name} had {how} ({names.listed(flagged)}). The "
                    "estimates there are biased, and get no verdict. Log every auction, with the "
                    f"share that was in force when it was drawn{unless}"
                )
    if overall.faults.mismatched.any() and not wrong.any():
        yield Caution(
            "Sample-ratio mismatch: over all publishers together, the traffic is not what the "
            "shares say. Log every auction, with the share that was in force when it was drawn",
            True,
        )


def _draws(publishers: Comparisons, overall: Comparisons, names: Names) -> Iterator[Caution]:
    def where(name: str, unless: np.ndarray, unless_overall: np.ndarray) -> str | None:
        if (flagged := getattr(publishers.faults, name) & ~unless).any():
            return names.listed(flagged)
        return "all together" if (getattr(overall.faults, name) & ~unless_overall).any() else None

    if listed := where("repeating", np.array(False), np.array(False)):
        yield Caution(
            f"The draws repeat, as when a split is drawn once for each user or page ({listed}). A "
            "policy then only predicts the next draw, so its lift is not real, and no interval "
            "holds. Add a split_unit column that names what was drawn for, as in --column "
            "split_unit=user_id. If each auction has its own draw, the logged shares are wrong "
            "at times",
            not publishers.faults.repeating.any(),
        )
    if listed := where("predicted", publishers.faults.spoil_all, overall.faults.spoil_all):
        yield Caution(
            f"One draw foretells the next ({listed}), so the policies' estimated revenues are "
            "biased, and their lifts get no verdict. What was really earned is not affected"
        )
    if overall.faults.doubted[0] and not overall.faults.spoil_all[0]:
        yield Caution(
            "There are weak signs that draws repeat, as when a split is drawn once for each user, "
            "so the overall intervals are about four times as wide as usual. It may be chance, "
            "which more data will show. If one draw covers many auctions, add a split_unit column"
        )
    if (pinned := publishers.sums.pinned.sum(axis=1)).any():
        yield Caution(
            f"{pinned.sum():,.0f} auctions had a share of 1 ({names.listed(pinned > 0)}). They "
            "compare nothing, so they count as neither gain nor loss, and where they are many the "
            "policies' lifts get no verdict"
        )


def _rare_sales(publishers: Comparisons, names: Names) -> Iterator[Caution]:
    sums = publishers.sums
    ran = sums.traffic - sums.pinned if sums.settings.split else sums.detailed[:, None]
    rare = (
        (publishers.sales < LEAST_SALES) & (ran >= _MANY_AUCTIONS) & (publishers.fill_rate < 0.03)
    )
    for k in np.flatnonzero(rare.any(axis=0))[:3]:
        yield Caution(
            f"{sums.settings.algorithms[k]} rarely sells ({names.listed(rare[:, k])}). What it is "
            f"worth cannot be judged until it has made about {LEAST_SALES} sales"
        )


def _older_days(overall: Sums) -> Iterator[Caution]:
    if lacking := int(overall.auctions[0] - overall.detailed[0]):
        earned = "what was really earned, " * overall.settings.split
        draws = " or for repeated draws" * overall.settings.split
        yield Caution(
            f"{lacking:,} of {overall.auctions[0]:,} auctions are on days that an earlier release "
            f"summed, wholly or in part. Those days lack {earned}the hours, the fill rates and the "
            f"A/B table's intervals, and were not checked for rare sales{draws}. Replay the log "
            "to have them"
        )


def cautions(
    publishers: Comparisons, overall: Comparisons, names: Names, lateness: float | None
) -> Iterator[Caution]:
    settings, total = overall.sums.settings, overall.sums
    if settings.split:
        yield from _draws(publishers, overall, names)
        yield from _mismatches(publishers, overall, names)
        if total.auctions[0] and not total.count("unfilled")[0]:
            yield Caution(
                "No auction has revenue 0. Unfilled auctions must be in the log, or the higher "
                "floor looks better than it is"
            )
    delay = settings.delay.total_seconds()
    if lateness is not None and delay < lateness:
        yield Caution(
            f"These lifts assume a delay of {delay:g} s, but the stream waits {lateness:g} s for "
            "late auctions, so no live system could have earned them. "
            f"Use --delay {lateness:g}s or more"
        )
    for name in settings.algorithms:
        if name in ("total", "sum", "share", "diff", "difference", "delta", "net", "gross"):
            yield Caution(
                f"{name} was taken for an algorithm; if it is none, name them with --algorithms"
            )
    yield from [*_money_units(publishers.sums, names)] or _money_units(total, None)
    yield from map(Caution, spellings(names.publishers))
    if not delay:  # With a delay, no auction is served what was learned from its own tie.
        yield from _order(publishers.sums, names)
    yield from _rare_sales(publishers, names)
    yield from _older_days(total)


def better_policy(publishers: Comparisons, overall: Comparisons, names: Names) -> str | None:
    settings = overall.sums.settings
    if settings.split and settings.policy != "forecast":
        return (
            "On a split, try --policy forecast. It is made for one: it keeps what it has learned "
            "from day to day, and sets each algorithm's share by how sure it is"
        )
    if settings.split or settings.policy == "auto":
        return None
    lift, ahead = overall.policy("auto"), publishers.policy("auto").verdict == WORSE
    said, revenue = (
        "--policy auto would have earned significantly more",
        overall.sums.policy_revenue[0],
    )
    if lift.verdict[0] == WORSE:
        share = f" ({-lift.gain[0] / revenue:+.2%})" if revenue > 0 else ""
        return f"{said}: {-lift.gain[0] / 1e6:,.2f}{share}"
    return f"{said} for {names.listed(ahead)}" if ahead.any() else None
