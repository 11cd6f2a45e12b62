"""Sites whose algorithms are all equally good, run through the product's engine and report."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ftbi.engine.learning import engine_for
from ftbi.engine.rows import Rows
from ftbi.experiments.auctions import FIRST_DAY
from ftbi.formats.options import ReadOptions
from ftbi.formats.tables import check_table
from ftbi.reports.intervals import ALPHA, BETTER, WORSE
from ftbi.reports.lift_columns import LiftColumns
from ftbi.reports.money import Money
from ftbi.reports.results import Results
from ftbi.reports.segments import Segments
from ftbi.schemas import Settings
from ftbi.schemas.outputs import Lifts
from ftbi.schemas.times import DAY, HOUR

NAMES, DAYS = ("a1", "a2", "a3"), 7


class Rates(NamedTuple):
    """The parts of the sites in which any segment ever had a verdict, by kind of verdict."""

    corrected: dict[str, float]
    uncorrected: dict[str, float]
    widening: float
    """How many times as wide the correction makes a typical interval."""


def _log(rng, kind, name, segments, auctions):
    sizes = 1 / np.arange(1, segments + 1)
    own, times = (
        rng.choice(segments, auctions, p=sizes / sizes.sum()),
        rng.integers(0, DAYS * DAY, auctions),
    )
    shape = auctions, len(NAMES)
    prices = rng.lognormal(0, 0.8, segments)[own, None]
    revenue = (prices * rng.lognormal(0, 1, shape) * (rng.random(shape) < 0.5)).round(6)
    times = FIRST_DAY + (times - times % HOUR if kind == "totals" else times)
    keys = {
        "publisher": pa.repeat(name, auctions),
        "country": own,
        "timestamp": pa.array(times, pa.timestamp("us", "UTC")),
    }
    if kind == "pairs":
        return pa.table(keys | {f"revenue_{n}": revenue[:, k] for k, n in enumerate(NAMES)})
    shares = np.array([np.roll((0.7, 0.2, 0.1), segment) for segment in range(segments)])[own]
    drawn = (shares.cumsum(axis=1)[:, :-1] <= rng.random((auctions, 1))).sum(axis=1)
    keys["algorithm"], at = pa.array(NAMES).take(drawn), (np.arange(auctions), drawn)
    table = pa.table(keys | {"share": shares[at], "revenue": revenue[at]})
    if kind == "split":
        return table
    sums = table.group_by([*keys]).aggregate([("share", "count"), ("revenue", "sum")])
    return sums.rename_columns([*keys, "requests", "revenue"]).combine_chunks()


def _called(segments):
    primary = segments.primary_lift(segments.publishers).verdict
    called = {"gain": np.isin(primary, (BETTER, WORSE)), "winner": segments.winners.is_clear}
    return np.array([np.bincount(segments.owners, each) > 0 for each in called.values()]), [*called]


def false_verdicts(rng, kind, sites, segments, auctions, looks):
    period = timedelta(hours=1) if kind == "totals" else None
    settings = Settings(
        algorithms=NAMES, split=kind != "pairs", period=period, segment=("country",), reset="never"
    )
    packed = {}
    for site in range(sites):
        log = _log(rng, kind, f"simulated-{site:04}", segments, auctions)
        checked = check_table("log", log, 1, ReadOptions.of(settings))
        assert not checked.rejected
        packed |= {key: chunk.rows for key, chunk in checked.auctions.chunks()}
    rows, engine, states, closed, ever = (
        Rows.of(packed, settings),
        engine_for(settings),
        {},
        [],
        False,
    )
    steps = (rows.timestamps - FIRST_DAY) * looks // (DAYS * DAY)
    for look in range(looks):
        closed += [
            o for o in engine.learn(rows.where(steps == look), states) if isinstance(o, Lifts)
        ]
        lifts = LiftColumns.of([*closed, *engine.running_lifts(states)])
        results = Results("", settings, "", None, Money(None, False, False), lifts, {}, None)
        ours, alone = Segments(results), Segments(results)
        alone.publishers.alpha[:] = ALPHA
        (corrected, names), (uncorrected, _) = _called(ours), _called(alone)
        ever |= np.array([corrected, uncorrected])
    margins = [each.primary_lift(each.publishers).margin for each in (ours, alone)]
    rates = (dict(zip(names, each.tolist(), strict=True)) for each in ever.mean(axis=2))
    return Rates(*rates, float(np.nanmedian(np.divide(*margins))))
