"""Simulated totals with a known lift, run through the product's engine and estimator."""

from datetime import timedelta

import numpy as np
import pyarrow as pa

from ftbi.engine.learning import engine_for
from ftbi.engine.rows import Rows
from ftbi.experiments.ad_server import AdServerMarket
from ftbi.formats.options import ReadOptions
from ftbi.formats.tables import check_table
from ftbi.reports.estimators import estimator_for
from ftbi.reports.intervals import BETTER, WORSE
from ftbi.reports.lift_columns import LiftColumns
from ftbi.reports.phases import Phases
from ftbi.schemas import Settings
from ftbi.schemas.outputs import Lifts

FIVE_FLOORS = (0.2, 0.5, 0.9, 1.4, 2.2)


def _log(rng, requests_per_day, days, hours_each, shares, lift):
    market = AdServerMarket(requests_per_day, floors=(0.5, 0.5))
    hours = market.hours(rng, days)
    if shares == "moving":  # From 10% in the cheapest period to 90% in the dearest.
        ranks = hours.prices.reshape(-1, hours_each).mean(axis=1).argsort().argsort()
        shares = (0.1 + 0.8 * ranks / ranks.max()).repeat(hours_each)
    totals = market.totals(rng, hours, np.stack([1 - shares, shares], axis=-1)).every(hours_each)
    return totals._replace(revenue=totals.revenue * [1, 1 + lift])


def peek(runs, requests_per_day, days, hours_each, shares=0.5, lift=0.0, seed=0):
    """The report's estimator after every period, with a row for each run.

    The two algorithms are the same floor, but the second is paid `lift` more and has `shares`.
    """
    rng, period = np.random.default_rng(seed), timedelta(hours=hours_each)
    settings = Settings(split=True, period=period, reset="never")
    logs = (_log(rng, requests_per_day, days, hours_each, shares, lift) for _ in range(runs))
    table = pa.concat_tables(log.table(f"run-{n:05}") for n, log in enumerate(logs))
    checked = check_table("log", table.combine_chunks(), 1, ReadOptions.of(settings))
    assert not checked.rejected
    rows = Rows.of({name: chunk.rows for name, chunk in checked.auctions.chunks()}, settings)
    engine, estimator, states, closed = engine_for(settings), estimator_for(settings), {}, []
    for start in np.unique(rows.timestamps):
        outputs = engine.learn(rows.where(rows.timestamps == start), states)
        closed += [output for output in outputs if isinstance(output, Lifts)]
        lifts = LiftColumns.of([*closed, *engine.running_lifts(states)])
        sums, _ = Phases(lifts, settings).by_publisher()
        yield estimator(sums, estimator.find_faults(sums))


def verdicts_ever(*arguments, **options):
    """The parts of the runs that ever had "better", and "worse": for the A/B table's lift, the
    earned lift and the policy's."""
    seen = False
    for look in peek(*arguments, **options):
        lifts = look.earned("incumbent"), look.policy("incumbent")
        verdicts = np.array([look.algorithms.verdict[:, 1], *(lift.verdict for lift in lifts)])
        seen |= np.array([verdicts == BETTER, verdicts == WORSE])
    return seen.mean(axis=2)
