"""Simulated splits whose algorithms change, as packed rows, as a table and as Prebid's log."""

import json
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from ftbi import Settings
from ftbi.engine.learning import engine_for
from ftbi.engine.rows import Rows
from ftbi.engine.shares import shares_of
from ftbi.experiments.auctions import FIRST_DAY
from ftbi.reports.lift_columns import LiftColumns
from ftbi.reports.money import Money
from ftbi.reports.report import Report
from ftbi.reports.results import Results
from ftbi.schemas.chunks import Columns, Headers, packed_draws
from ftbi.schemas.outputs import Lifts
from ftbi.schemas.records import SHARE_SCALE
from ftbi.schemas.running_sets import RunningSet, name_hash
from ftbi.schemas.times import MINUTE, SECOND, to_datetime
from tests.support.inputs.prebid_logs import STAMP, auction, browser_event, line
from tests.support.logs import ftbi, save


class Stage(NamedTuple):
    """A floors file, and how many auctions it has."""

    weights: dict[str, int]
    auctions: int
    price: float = 1.0
    floors: dict[str, float] = {}  # noqa: RUF012
    """Where they differ from 0.5."""
    means: dict[str, float] = {}  # noqa: RUF012
    """Where they differ from the log's."""
    drawn_with: dict[str, int] | None = None
    """The true weights, if the logged ones are wrong."""

    @property
    def running(self):
        rules = (round(1000 * self.floors.get(name, 0.5)) for name in self.weights)
        return RunningSet(tuple(self.weights), tuple(rules))


def even(*names):
    return dict.fromkeys(names, 100 // len(names))


class Log(NamedTuple):
    stages: list[Stage]
    timestamps: np.ndarray
    files: np.ndarray
    """Each auction's index into `stages`."""
    drawn: np.ndarray
    shares: np.ndarray
    revenue: np.ndarray

    def part(self, rows):
        return Log(self.stages, *(column[rows] for column in self[1:]))


def noise(rng, count, deviation=0.7):
    """With a mean of 1."""
    sigma = np.log1p(deviation**2) ** 0.5
    return rng.lognormal(-(sigma**2) / 2, sigma, count)


def simulate(rng, stages, means=None, step=30 * SECOND, stale=0, deviation=0.7):
    """After a change, pages keep the old file for about `stale` auctions."""
    files = np.arange(len(stages)).repeat([stage.auctions for stage in stages])
    prices, count = np.array([stage.price for stage in stages])[files], len(files)
    if stale:
        files = files[np.maximum(np.arange(count) - rng.exponential(stale, count).astype(int), 0)]
    drawn, shares, revenue = np.empty(count, object), np.zeros(count), np.zeros(count)
    for number, stage in enumerate(stages):
        (rows,), names = (files == number).nonzero(), [*stage.weights]
        logged, true = (
            np.array([*w.values()]) for w in (stage.weights, stage.drawn_with or stage.weights)
        )
        k = rng.choice(len(names), len(rows), p=true / true.sum())
        drawn[rows], shares[rows] = np.array(names, object)[k], (logged / logged.sum())[k]
        revenue[rows] = np.array([((means or {}) | stage.means).get(n, 1) for n in names])[k]
    revenue *= prices * noise(rng, count, deviation) * (rng.random(count) > 0.01)
    return Log(stages, FIRST_DAY + step * np.arange(count), files, drawn, shares, revenue.round(4))


def packed(log, settings, prebid):
    """As a reader would pack it: from Prebid's log, which names the running sets, or a table."""
    named, (names, of_row) = settings.algorithms, np.unique(log.drawn.astype(str), False, True)
    codes = np.array([named.index(n) if n in named else name_hash(n) for n in names.tolist()])
    headers = Headers([RunningSet(tuple(n for n in names.tolist() if n not in named))])
    if prebid:
        headers = Headers([stage.running for stage in log.stages], log.files)
    amounts = np.rint([1e6 * log.revenue / log.shares, SHARE_SCALE * log.shares]).astype(np.int64)
    versions, zeros = (STAMP + log.files) * prebid, np.zeros(len(of_row) + 1, np.int64)
    values = np.column_stack([amounts[0], packed_draws(codes[of_row], -1), amounts[1], versions])
    times = log.timestamps
    columns = Columns("", ["p"], zeros[1:], zeros, b"", times, times, values, headers=headers)
    return b"".join(chunk.rows for _, chunk in columns.chunks())


def reports(logs, looks, settings, prebid):
    """The product's report after each count of auctions. Each log is a publisher."""
    engine, states, closed = engine_for(settings), {}, []
    for start, end in zip([0, *looks], looks, strict=False):
        parts = (packed(log.part(slice(start, end)), settings, prebid) for log in logs)
        rows = Rows.of({f"simulated-{n:05}": part for n, part in enumerate(parts)}, settings)
        closed += [output for output in engine.learn(rows, states) if isinstance(output, Lifts)]
        lifts = LiftColumns.of([*closed, *engine.running_lifts(states)])
        yield Report(Results("", settings, "finished", None, Money(), lifts, {}, None))


def as_table(log, publisher="p"):
    return [
        {"publisher": publisher, "timestamp": to_datetime(int(time)), "auction_id": str(n)}
        | {"algorithm": drawn, "share": round(share, 4), "revenue": revenue}
        for n, (time, _, drawn, share, revenue) in enumerate(zip(*log[1:], strict=True))
    ]


def models_of(weights, floors=None):
    groups = [
        {"modelVersion": name, "modelWeight": weight, "schema": {"fields": ["mediaType"]}}
        | {"values": {"banner": (floors or {}).get(name, 0.5)}}
        for name, weight in weights.items()
    ]
    return {"floorsSchemaVersion": 2, "modelGroups": groups}


def event_line(number, publisher, timestamp, model, weight, stamp, revenue):
    fields = {
        "publisher": publisher,
        "timestamp": timestamp,
        "bids": [("top", revenue)] * bool(revenue),
    }
    return line(browser_event(auction(number, model, weight, stamp, **fields)))


def write_prebid_logs(folder, logs):
    """`logs` are by publisher. Returns the options that read them."""
    for publisher, log in logs.items():
        for number, stage in enumerate(log.stages):
            file = models_of(stage.weights, stage.floors) | {"modelTimestamp": STAMP + number}
            save(folder / f"published/{publisher}/{number}.json", json.dumps(file))
        lines = (
            event_line(
                n,
                publisher,
                to_datetime(int(time)),
                name,
                log.stages[file].weights[name],
                STAMP + int(file),
                float(revenue),
            )
            for n, (time, file, name, _, revenue) in enumerate(zip(*log[1:], strict=True))
        )
        save(folder / f"logs/{publisher}.log", b"".join(lines))
    return folder / "logs", "--published", folder / "published"


def replay_prebid(folder, logs, *options):
    assert ftbi("replay", *write_prebid_logs(folder, logs), "--out", folder / "run", *options) == 0
    return folder / "run"


def changing_stages(auctions):
    """A model joins as prices double, another is pinned and then leaves, and the incumbent goes."""
    return [
        Stage(even("low", "high"), auctions),
        Stage(even("low", "high", "new"), auctions, price=2),
        Stage({"high": 100}, auctions // 4, price=0.5),
        Stage({"low": 20, "high": 10, "new": 70}, auctions),
        Stage({"low": 30, "new": 70}, auctions // 2, price=0.5),
        Stage(even("new", "newer"), auctions, price=1.5),
    ]


def false_alarms(runs, auctions, looks, prebid, seed=0):
    """Among equal algorithms, the runs that ever got a verdict on a challenger, and a mismatch."""
    rng, stages = np.random.default_rng(seed), changing_stages(auctions)
    logs = [simulate(rng, stages, stale=auctions / 100) for _ in range(runs)]
    settings = Settings(algorithms=("low", "high"), policy="forecast", split=True)
    verdicts, mismatches = np.zeros((2, runs), bool)
    moments = np.linspace(0, len(logs[0].files), looks + 1)[1:].astype(int)
    for report in reports(logs, moments, settings, prebid):
        estimator = report.publishers
        lifts = estimator.algorithms, estimator.earned("incumbent"), estimator.policy("incumbent")
        verdicts |= (np.column_stack([np.abs(x.gain) > x.margin for x in lifts])).any(axis=1)
        mismatches |= estimator.faults.invalidates_all
    return verdicts, mismatches


def shares_of_a_new_model(runs, means, before, after, step, seed=0, fetch=5 * MINUTE):
    """A closed loop under `forecast`, which the last of `means` joins after `before` auctions.

    Returns its share of each later auction, with a row for each run.
    """
    rng, names, per_fetch = np.random.default_rng(seed), tuple(means), fetch // step
    settings = Settings(
        algorithms=names[:2], policy="forecast", split=True, delay=timedelta(microseconds=fetch)
    )
    engine, states, history = engine_for(settings, reporting=False), {}, []
    for start in range(0, before + after, per_fetch):
        running, rows = names if start >= before else names[:-1], {}
        now, stages = (
            FIRST_DAY + start * step,
            [Stage(even(*names[:-1]), 0), Stage(even(*names), 0)],
        )
        for publisher in map(str, range(runs)):
            shares = np.full(len(running), 1 / len(running))
            if state := states.get(publisher):
                selection = engine.selection(publisher, state)
                shares = np.array(shares_of(selection, settings, now, now + fetch, None, running))
            k = rng.choice(len(running), per_fetch, p=shares)
            revenue = np.array([*means.values()])[k] * noise(rng, per_fetch)
            times, files = (
                now + step * np.arange(per_fetch),
                np.full(per_fetch, int(start >= before)),
            )
            log = Log(stages, times, files, np.array(running, object)[k], shares[k], revenue)
            rows[publisher] = packed(log, settings, prebid=True)
            history += [shares[-1]] * (start >= before)
        assert not [*engine.learn(Rows.of(rows, settings), states)]
    return np.reshape(history, (-1, runs)).T.repeat(per_fetch, axis=1)[:, :after]
