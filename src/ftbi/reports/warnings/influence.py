"""Warnings that a few rows decide a result: missing ones, one huge auction, or tiny publishers."""

from collections.abc import Callable, Iterator

import numpy as np

from ...schemas.names import printable
from ...schemas.records import LARGEST, MILLION
from ...schemas.times import to_datetime
from ..diagnostics import DataWarning, PublisherNames
from ..estimators import Estimator
from ..intervals import BETTER, MIN_SALES, WORSE, Lift, ratio
from ..results import Results
from ..sums import Sums

_SUSPICIOUS, _ABSURD = 100, 300
"""Times the mean of the other sales."""
_DOMINANT = 0.1
"""Of an algorithm's variance, for a warning; and of its revenue, to suspend the advice."""
_DOMINANT_TOGETHER, _RARE = 1 / 3, 0.05
"""For the copies of one amount: of the revenue, to suspend the advice; and of the sales."""
_MAX_NAMED = 3
TINY = 100
"""Auctions."""

PrimaryLift = Callable[[Estimator], Lift]


def _could_be_overturned(estimator: Estimator, primary: PrimaryLift) -> np.ndarray:
    if not estimator.sums.missing.any():
        return np.zeros(len(estimator.sums), bool)
    return primary(estimator).may_be_biased | estimator.algorithms.may_be_biased.any(axis=1)


def missing_rows(
    publishers: Estimator, overall: Estimator, names: PublisherNames, primary: PrimaryLift
) -> Iterator[DataWarning]:
    why = (
        "The rows that are lost are seldom a fair sample: long lines are the dearest auctions, and "
        "only filled ones name a currency. See the reasons for rejection. Another currency needs "
        "--rate"
    )
    flagged = publishers.faults.incomplete | _could_be_overturned(publishers, primary)
    if flagged.any() or _could_be_overturned(overall, primary)[0]:
        count = (publishers.sums.missing[flagged] if flagged.any() else overall.sums.missing).sum()
        where = names.listed(flagged) or "all publishers together"
        yield DataWarning(
            f"About {max(count, 1):,.0f} rejected or unreadable rows could change a verdict, so it "
            f"is withheld ({where}). {why}",
            flagged,
        )


def _dominance(largest: np.ndarray, sums: Sums, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each dominates its row of `sums`, and whether it is absurd too."""
    column = sums.by_algorithm("squares").argmax(axis=1)[rows]
    sizes, squares, sales = (
        sums.by_algorithm(name)[rows, column] for name in ("sizes", "squares", "filled")
    )
    size, amount = largest[:, 0].astype(float), np.abs(largest[:, 1])
    np.maximum.at(top := np.zeros(len(sums)), rows, size)
    # A broken bidder repeats its bid. So many copies of the largest would give the sum of squares.
    copies = ratio(squares, size**2)
    is_repeated = (size == top[rows]) & (copies >= 2) & (copies <= _RARE * sales)
    is_repeated &= copies * size >= _DOMINANT * sizes
    total = size * np.where(is_repeated, copies, 1)
    times_mean = ratio(amount * np.maximum(sales - ratio(total, amount), 0), sizes - total)
    counts = (sales >= MIN_SALES) & (is_repeated | (size**2 >= _DOMINANT * squares))
    dominates = counts & (times_mean >= _SUSPICIOUS)
    is_large = (size >= _DOMINANT * sizes) | (total >= _DOMINANT_TOGETHER * sizes)
    return dominates, dominates & (times_mean >= _ABSURD) & is_large


def dominant_auctions(
    results: Results, publishers: Estimator, overall: Estimator
) -> Iterator[DataWarning]:
    """Each day's largest auction is held against its publisher's sums, and against everyone's."""
    largest, owners = results.lifts.table("largest", len(LARGEST)), results.lifts.owners
    own = _dominance(largest, publishers.sums, owners)
    dominates, is_absurd = np.logical_or(own, _dominance(largest, overall.sums, 0 * owners))
    needs_fix = np.bincount(owners, is_absurd, len(publishers.sums)) > 0
    records = np.flatnonzero(dominates)
    records = records[np.argsort(-largest[records, 0], kind="stable")]
    unit = " CPM" * results.money.cpm
    what, remedy = "auction", "give --cap with an amount above any real one"
    if results.settings.period:
        what, remedy = "period", "correct its rows"
    for record in records[:_MAX_NAMED].tolist():
        _, amount, timestamp = largest[record].tolist()
        at = to_datetime(timestamp, results.settings.timezone)
        name = printable(results.lifts.publishers[owners[record]], 60)
        yield DataWarning(
            f"One {what} of {amount / MILLION:,.2f}{unit}, on {name} at {at:%Y-%m-%d %H:%M:%S}, "
            f"dominates the result, alone or with others like it: it is over {_SUSPICIOUS} times "
            f"the mean sale. If it is junk, {remedy}",
            needs_fix,
        )
    if len(records) > _MAX_NAMED:
        yield DataWarning(f"{len(records) - _MAX_NAMED:,} more {what}s dominate a result too")


def _has_moved(whole: Lift, rest: Lift) -> np.ndarray:
    is_outside = (whole.value < rest.anytime_low) | (whole.value > rest.anytime_high)
    opposite = np.where(rest.verdict == BETTER, WORSE, BETTER)
    is_reversed = np.isin(rest.verdict, (BETTER, WORSE)) & (whole.verdict == opposite)
    # A verdict that is only just lost may be lost by chance.
    is_erased = (whole.verdict != rest.verdict) & (np.abs(rest.gain) > 1.5 * rest.margin)
    return is_outside | is_reversed | is_erased


def tiny_publishers(
    publishers: Estimator, headline: Estimator, in_headline: np.ndarray, primary: PrimaryLift
) -> Iterator[DataWarning]:
    tiny = (publishers.logged.auctions < TINY) & in_headline
    if not tiny.any() or not (large := in_headline & ~tiny).any():
        return
    rest = publishers.grouped(large - 1, 1)
    pairs = [(primary(headline), primary(rest)), (headline.algorithms, rest.algorithms)]
    for whole, without in pairs:
        if (moved := _has_moved(whole, without)).any():
            yield DataWarning(
                f"{tiny.sum():,} publishers with under {TINY} auctions each move the overall "
                f"result: a lift of {whole.value[moved][0]:+.1%} is {without.value[moved][0]:+.1%} "
                "without them. If some may be made up, keep to your own with --publishers"
            )
            return
