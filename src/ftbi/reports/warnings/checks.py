"""Warnings that a run's sums give reason to distrust its numbers."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...connectors.results.folder import STREAM
from ...engine.learnability import why_it_cannot_learn
from ...learners.policy import resets_daily
from ...schemas.settings import Settings, format_duration
from ...schemas.times import to_datetime
from ..diagnostics import DataWarning, PublisherNames
from ..estimators import Estimator
from ..intervals import MIN_FOR_INTERVAL, MIN_SALES
from ..lift_columns import LiftColumns
from ..results import Results
from ..sums import Sums
from .spellings import spellings

_SUSPICIOUS_RATIO = 250
_MIN_AUCTIONS_FOR_SCALE = 8
_MANY_AUCTIONS = 1000


def _money_units(estimator: Estimator, names: PublisherNames | None) -> Iterator[DataWarning]:
    """For each publisher with enough auctions to tell; or, with no names, for the whole run."""
    sums = estimator.sums
    totals = np.abs(sums.algorithm_revenue.astype(float))
    if not sums.is_uniform:
        if not names:
            return
        totals = np.abs(np.nan_to_num(estimator.revenue_per_auction))
    minimum = _MIN_AUCTIONS_FOR_SCALE if names else estimator.min_auctions_for_scale
    enough = estimator.observed_auctions >= minimum
    high, low = np.where(enough, totals, 0), np.where(enough & (totals > 0), totals, np.inf)
    ratios = high.max(axis=1) / low.min(axis=1)
    if (suspicious := ratios > _SUSPICIOUS_RATIO).any():
        row = np.where(suspicious, sums.auctions, -1).argmax()
        algorithms = [sums.algorithms[k] for k in sums.columns[row]]
        where = f" ({names.listed(suspicious)})" if names else ""
        yield DataWarning(
            f"{algorithms[high[row].argmax()]} earned {ratios[row]:,.0f} times what "
            f"{algorithms[low[row].argmin()]} did{where}. "
            f"One of them may be in {'micros' if ratios[row] > 30_000 else 'CPM'}",
            suspicious,
        )


def _tied_timestamps(publishers: Estimator, names: PublisherNames) -> Iterator[DataWarning]:
    tied, within, same_within, across, same_across = publishers.sums.ties.T
    with np.errstate(invalid="ignore", divide="ignore"):
        pooled_rate = (same_within + same_across) / (within + across)
        error = np.sqrt(pooled_rate * (1 - pooled_rate) * (1 / within + 1 / across))
        excess = same_within / within - same_across / across
        streaky = (within >= MIN_FOR_INTERVAL) & (excess > np.maximum(4 * error, 0.05))
    remedy = "Use finer timestamps, or a --delay longer than their step"
    if streaky.any():
        yield DataWarning(
            "Among auctions with one timestamp the same algorithm wins in streaks, so the order of "
            f"ids or rows could be making the lift ({names.listed(streaky)}). {remedy}",
            streaky & (not publishers.checks_draws),
        )
    coarse = (tied >= MIN_FOR_INTERVAL) & (2 * tied >= publishers.sums.auctions) & ~streaky
    if coarse.any():
        yield DataWarning(
            "Timestamps are coarse: most auctions are tied with another, so the order of ids or "
            f"rows could be making the lift ({names.listed(coarse)}). {remedy}"
        )


def _rare_sales(publishers: Estimator, names: PublisherNames) -> Iterator[DataWarning]:
    sums = publishers.sums
    auctions = publishers.compared_auctions
    rare = (
        (publishers.sales < MIN_SALES)
        & (auctions >= _MANY_AUCTIONS)
        & (publishers.fill_rate < 0.03)
    )
    for name, flagged in islice(sums.each_algorithm(rare), 3):
        yield DataWarning(
            f"{name} rarely sells ({names.listed(flagged)}). What it is "
            f"worth cannot be judged until it has made about {MIN_SALES} sales"
        )


def _older_days(overall: Estimator) -> Iterator[DataWarning]:
    sums = overall.sums
    if missing := int(sums.auctions[0] - sums.detailed[0]):
        yield DataWarning(
            f"{missing:,} of {sums.auctions[0]:,} auctions are on days that an earlier release "
            f"summed, wholly or in part. Those days {overall.wording.older_days}. Replay the log "
            "to have them"
        )


def never_learned(results: Results, days: Sums, publishers: Sums) -> Iterator[DataWarning]:
    """No auction was served a choice that had seen any outcome, so the lifts say nothing."""
    settings = results.settings
    across_days = not resets_daily(settings)
    if reason := why_it_cannot_learn(settings):
        yield DataWarning(reason, not (across_days or settings.period))
        return
    has_more_auctions = across_days and (results.continues or results.is_ranged)
    if has_more_auctions or results.status == STREAM or not len(days):
        return
    experiments = publishers if across_days else days
    span = experiments.last - experiments.first
    if ((span >= settings.delay_micros) & (experiments.auctions > 1)).any():
        return
    remedies = ["--reset never"] * (len(experiments) > len(publishers))
    remedies += ["a shorter --delay"] * bool(span.any())
    if remedies:
        late = f", as they arrive {format_duration(settings.delay)} late" * bool(settings.delay)
        yield DataWarning(
            f"No experiment lasted long enough to use any of its outcomes{late}, so the policy "
            f"never learned, and always served the incumbent. Use {', or '.join(remedies)}",
            not settings.period,  # Daily totals compare the algorithms all the same.
        )


def find_warnings(
    publishers: Estimator, overall: Estimator, names: PublisherNames, lateness: float | None
) -> Iterator[DataWarning]:
    settings = overall.sums.settings
    yield from publishers.warnings(overall, names)
    delay = settings.delay.total_seconds()
    if lateness is not None and delay < lateness and not settings.period:
        yield DataWarning(
            f"These lifts assume a delay of {delay:g} s, but the stream waits {lateness:g} s for "
            "late auctions, so no live system could have earned them. "
            f"Use --delay {lateness:g}s or more"
        )
    for name in overall.sums.algorithms:
        if name in ("total", "sum", "share", "diff", "difference", "delta", "net", "gross"):
            yield DataWarning(
                f"{name} was taken for an algorithm; if it is none, name them with --algorithms"
            )
    yield from [*_money_units(publishers, names)] or _money_units(overall, None)
    yield from map(DataWarning, spellings(names.publishers))
    if not delay:  # With a delay, no auction is served what was learned from its own tie.
        yield from _tied_timestamps(publishers, names)
    yield from _rare_sales(publishers, names)
    yield from _older_days(overall)


def absences(lifts: LiftColumns, settings: Settings) -> Iterator[str]:
    """Which algorithms were not running, and when."""
    if not lifts.table("absences").any():
        return
    names = settings.algorithms
    days = lifts.table("absences", 3 * len(names))
    for name, (auctions, first, last) in zip(
        names, days.reshape(-1, len(names), 3).transpose(1, 2, 0), strict=True
    ):
        if auctions.any():
            times = first[auctions > 0].min(), last[auctions > 0].max()
            since, until = (to_datetime(int(time), settings.timezone) for time in times)
            yield (
                f"{name} was absent from {auctions.sum():,} auctions, between "
                f"{since:%Y-%m-%d %H:%M:%S} and {until:%Y-%m-%d %H:%M:%S}. There it was credited "
                f"with {names[0]}'s revenue, and not served"
            )
