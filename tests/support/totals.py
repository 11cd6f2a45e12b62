"""Small logs of totals, and the exports that an ad server would make of them."""

import io
from datetime import timedelta

import fastavro
import numpy as np

from ftbi.connectors.results.folder import latest_lifts
from ftbi.schemas import Settings
from tests.support.logs import MIDNIGHT, read_csv
from tests.support.nights import TABLES

HOUR = timedelta(hours=1)
HOURLY = Settings(split=True, period=HOUR)
NAMED = "--algorithms=a1,a2"


def total(n, algorithm, requests, revenue, publisher="p", period=HOUR):
    """The row for the n-th period."""
    row = {"publisher": publisher, "timestamp": MIDNIGHT + n * period, "algorithm": algorithm}
    return row | {"requests": requests, "revenue": revenue}


def totals(periods, publishers=("p",), period=HOUR, seed=0, running=lambda n: ("a1", "a2")):
    """In time order. The second algorithm is the better one for seven periods in fourteen."""
    rng, rows = np.random.default_rng(seed), []
    for n in range(periods):
        for publisher in publishers:
            for k, name in enumerate(running(n)):
                requests = int(rng.integers(1000, 3000))
                price = rng.normal(1 + 0.3 * (k == n // 7 % 2), 0.1)
                rows.append(
                    total(n, name, requests, round(requests * price) / 1000, publisher, period)
                )
    return rows


def exports(rows, every, back):
    """An export of the last `back`, so often. Its latest three periods are incomplete."""
    period, last = min(np.diff(sorted({row["timestamp"] for row in rows}))), rows[-1]["timestamp"]

    def as_of(now, row):
        done = min((now - row["timestamp"]) / period / 4, 1)
        # Revenue lags behind requests, and unevenly, so an incomplete period misleads.
        lag = done ** (1 + 2 * (row["algorithm"] == "a2"))
        return row | {
            "requests": int(row["requests"] * done),
            "revenue": round(row["revenue"] * lag, 6),
        }

    now = rows[0]["timestamp"]
    while now < last + 4 * period:
        now += every
        yield [as_of(now, row) for row in rows if now - back <= row["timestamp"] < now]


def without_revisions(lifts):
    """The current records, without the counts that depend on how many exports there were."""

    def bare(lift):
        phases = lift["phases"] and [*map(bare, fastavro.reader(io.BytesIO(lift["phases"])))]
        return lift | {"duplicates": 0, "revision": 0, "phases": phases}

    return [*map(bare, latest_lifts(lifts))]


def assert_same_figures(ours, theirs):
    for name in TABLES:
        assert read_csv(ours / name) == read_csv(theirs / name), name
